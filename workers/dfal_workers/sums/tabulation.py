"""A node's sums for a first table, in the columns, levels and groups that the network agreed on."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.cells.levels import LevelIndex
from dfal_workers.data.names import Names
from dfal_workers.data.source import Label
from dfal_workers.marks import require
from dfal_workers.protocol import description as protocol
from dfal_workers.sums.quartiles import at_least, at_most, clamped
from dfal_workers.sums.summaries import UNLISTED, LevelSummary, NodeSummary, NumberSummary


class NodeTable:
    def __init__(self, node: NodeSummary, asked: protocol.Tabulate) -> None:
        """Raises `MessageError`."""
        self._node = node
        groups = self._own_places(node.groups, asked.groups)
        self._strata: list[int] = [0, *np.where(groups < 0, UNLISTED, groups + 1).tolist()]
        columns = self._find([*asked.numeric, *asked.categorical])
        self._numbers = list(map(_as_numbers, columns[: len(asked.numeric)]))
        categories = zip(columns[len(asked.numeric) :], asked.categorical.values(), strict=True)
        counts = [self._counts(column, levels) for column, levels in categories]
        self._level_counts = np.vstack([np.empty((0, len(self._strata))), *counts])
        self._missing = self._by_column([column.missing for column in self._numbers])
        self._present = self._by_column([column.present for column in self._numbers])
        self._rounded_means, self._remainders, self._squares = (
            self._by_column([column.moments[:, k] for column in self._numbers]) for k in range(3)
        )

    def tabulation(self) -> protocol.Tabulation:
        rows = self._node.rows[self._strata]
        totals = self.deviations(np.zeros(self._present.shape)).sums
        return protocol.Tabulation(rows, self._missing, totals, self._level_counts)

    def deviations(self, centres: Array) -> protocol.Deviations:
        """Σ(x − c) = n·(x̄ − c) and Σ(x − c)² = Σ(x − x̄)² + n·(x̄ − c)². They read no row."""
        with np.errstate(all="ignore"):
            shifts = (self._rounded_means - centres) + self._remainders
            sums = self._present * shifts
            squares = self._squares + sums * shifts
        return protocol.Deviations(_finite_or_hidden(sums), _finite_or_hidden(squares))

    def counts_below(self, thresholds: Array) -> protocol.CountsBelow:
        return protocol.CountsBelow(self._released_counts(thresholds, "left", clamped))

    def rank_bounds(self, values: Array) -> protocol.RankBounds:
        most_below = self._released_counts(values, "left", at_most)
        return protocol.RankBounds(most_below, self._released_counts(values, "right", at_least))

    def own_figures(self) -> protocol.OwnFigures:
        present = self._present[:, 0]
        with np.errstate(all="ignore"):
            means = np.where(
                present > 0, self._rounded_means[:, 0] + self._remainders[:, 0], np.inf
            )
            spreads = np.where(present > 1, np.sqrt(self._squares[:, 0] / (present - 1)), np.inf)
        quartiles = [column.own_quartiles(self._node.tail) for column in self._numbers]
        statistics = np.column_stack([means, spreads, np.reshape(quartiles, (-1, 3))])
        figures = self._missing[:, 0], _finite_or_hidden(statistics), self._level_counts[:, 0]
        return protocol.OwnFigures({self._node.source.position: protocol.NodeFigures(*figures)})

    def _find(self, names: list[str]) -> list[NumberSummary | LevelSummary]:
        node = self._node
        known = Names(tuple(node.names))
        found = [node.names[at] for at in map(known.find, names) if at is not None]
        held = node.columns.keys() & found
        require(len(held) == len(names), "numeric", "must be listed columns, each named once")
        return [node.columns[name] for name in found]

    def _own_places(self, labels: Labels | None, agreed: Sequence[Label]) -> Indices:
        """Where each agreed level stands among the node's own. A guess at a rare one finds none."""
        places = np.full(len(agreed), UNLISTED)
        if labels is not None:
            positions = LevelIndex(agreed, self._node.source.options.match_case).positions(labels)
            listed = labels.codes[positions[labels.codes] >= 0]
            places[positions[listed]] = listed
        return places

    def _counts(self, column: NumberSummary | LevelSummary, levels: list[Label]) -> Array:
        if isinstance(column, LevelSummary):
            counts = column.counts[:, self._own_places(column.labels, levels)]
        else:
            require(column.kind == "empty", "categorical", "must be columns of levels")
            counts = np.zeros((len(column.missing), len(levels)))
        return np.column_stack([counts, column.missing])[self._strata].T

    def _by_column(self, figures: list[Array]) -> Array:
        return np.reshape([own[self._strata] for own in figures], (-1, len(self._strata)))

    def _released_counts(
        self,
        thresholds: Array,
        side: Literal["left", "right"],
        release: Callable[[Indices, int, int], Array],
    ) -> Array:
        counts = np.full(thresholds.shape, np.inf)
        for row, column in enumerate(self._numbers):
            for place, stratum in enumerate(self._strata):
                if column.has_quartiles[stratum]:
                    below = column.count_below(stratum, thresholds[row, place], side)
                    present = int(column.present[stratum])
                    counts[row, place] = release(below, present, self._node.tail)
        return counts


def _as_numbers(column: NumberSummary | LevelSummary) -> NumberSummary:
    """A column with no value at this node goes with either kind."""
    if isinstance(column, NumberSummary):
        return column
    require(column.kind == "empty", "numeric", "must be columns of numbers")
    return NumberSummary([np.empty(0)] * (len(column.missing) - 1), column.missing)


def _finite_or_hidden(figures: Array) -> Array:
    return np.where(np.isfinite(figures), figures, np.inf)
