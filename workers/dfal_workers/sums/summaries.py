"""What a node keeps to describe its rows: sorted numbers with their moments, and counts of levels.

Figures are by stratum: all the rows, then each of the table's groups, then the rows that have no
group, and last an empty stratum that stands for any group that the node does not list.
A policy hides a figure by making it infinite.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.description.columns import DescribedColumns
from dfal_workers.data.design.flow import FlowCounts
from dfal_workers.data.source import Source
from dfal_workers.protocol.description import ColumnKind
from dfal_workers.sums.quartiles import interpolated, quartile_ranks

UNLISTED = -1
"""The place of the empty stratum, and of the empty level."""


class NumberSummary:
    def __init__(self, runs: list[Array], missing: Array) -> None:
        """`runs` are the sorted values of each stratum but the first."""
        self._runs = runs
        self.missing = missing
        self.present = _with_total(np.array([len(run) for run in runs], dtype=float))
        self.moments = np.array([_moments(self.values(at)) for at in range(len(missing))])
        """For each stratum: a, the mean of x − a, and the sum of squares about the mean."""
        self.has_quartiles: Mask = np.ones(len(missing), dtype=np.bool_)

    @property
    def kind(self) -> ColumnKind:
        if not self.present[0]:
            return "empty"
        codes = np.array([0.0, 1.0])
        coded = self.count_below(0, codes, "right") - self.count_below(0, codes)
        return "binary" if coded.sum() == self.present[0] else "number"

    def values(self, stratum: int) -> Array:
        """Those of the first stratum are not sorted."""
        runs = [run for run in self._runs_of(stratum) if len(run)]
        return runs[0] if len(runs) == 1 else np.concatenate([np.empty(0), *runs])

    def count_below(
        self, stratum: int, thresholds: Array, side: Literal["left", "right"] = "left"
    ) -> Indices:
        """With the side `right`, equal values count too."""
        counts = [run.searchsorted(thresholds, side) for run in self._runs_of(stratum)]
        return np.asarray(sum(counts))

    def own_quartiles(self, tail: int) -> Array:
        """Of all the node's rows. Infinite without `tail` rows on each side."""
        count = self.present[0]
        if not count or not self.has_quartiles[0]:
            return np.full(3, np.inf)
        ranks = quartile_ranks(np.asarray(count)).astype(np.intp)
        # A stable sort merges the sorted runs.
        values = np.sort(self.values(0), kind="stable")[ranks]
        values[(ranks < tail) | (ranks >= count - tail)] = np.nan
        return np.nan_to_num(interpolated(np.asarray(count), values), nan=np.inf)

    def _runs_of(self, stratum: int) -> list[Array]:
        return self._runs if stratum == 0 else [self._runs[stratum % len(self.missing) - 1]]


@dataclass
class LevelSummary:
    labels: Labels
    """With one row for each level whose name may leave."""
    counts: Array
    """By stratum and level. The last level is empty, and stands for any that is not listed."""
    missing: Array
    present: Array

    @property
    def kind(self) -> ColumnKind:
        return "category" if self.present[0] else "empty"


@dataclass
class NodeSummary:
    source: Source
    names: list[str]
    columns: dict[str, NumberSummary | LevelSummary]
    left_out: dict[str, str]
    groups: Labels | None
    """With one row for each group whose name may leave."""
    rows: Array
    flow: FlowCounts
    excluded: list[str]
    warnings: list[str]
    tail: int = 0
    """How many values at each end of a column no count may tell apart."""


def summarise(
    columns: DescribedColumns, sources: list[Source], rows: list[Indices], flows: list[FlowCounts]
) -> list[NodeSummary]:
    """One for each set of rows. It empties `columns.values`, so that no column is held twice."""
    strata = [_strata(own, columns.groups) for own in rows]
    nodes = []
    for source, members, flow in zip(sources, strata, flows, strict=True):
        sizes = _with_total(np.array([len(own) for own in members], dtype=float))
        groups = columns.groups and listing(columns.groups, sizes[1:-2] > 0)
        source = replace(source, content=source.content and b"", X=None, y=None, w=None)
        facts = sizes, flow, columns.excluded, columns.warnings
        nodes.append(NodeSummary(source, columns.names, {}, dict(columns.left_out), groups, *facts))
    for name in list(columns.values):
        values = columns.values.pop(name)
        for node, members in zip(nodes, strata, strict=True):
            if isinstance(values, Labels):
                node.columns[name] = _count_levels(values, members)
            else:
                node.columns[name] = _sort_numbers(values, members)
    return nodes


def listing(labels: Labels, listed: Mask) -> Labels:
    return replace(labels, codes=np.flatnonzero(listed))


def _strata(rows: Indices, groups: Labels | None) -> list[Indices]:
    """The rows of each stratum but the first."""
    if groups is None:
        return [rows, rows[:0]]
    codes = groups.codes[rows]
    return [*(rows[codes == code] for code in (*range(len(groups.keys)), -1)), rows[:0]]


def _with_total(parts: Array) -> Array:
    return np.concatenate([parts.sum(axis=0, keepdims=True), parts])


def _sort_numbers(values: Array, strata: list[Indices]) -> NumberSummary:
    runs = []
    missing = []
    for rows in strata:
        own = values[rows]
        own.sort()
        present = own.searchsorted(np.nan)  # NaN is sorted last.
        runs.append(own[:present])
        missing.append(len(own) - present)
    return NumberSummary(runs, _with_total(np.array(missing, dtype=float)))


def _count_levels(labels: Labels, strata: list[Indices]) -> LevelSummary:
    cells = len(labels.keys) + 2
    tallies = [np.bincount(labels.codes[rows] + 1, minlength=cells) for rows in strata]
    table = _with_total(np.array(tallies, dtype=float))
    counts = table[:, 1:]
    return LevelSummary(listing(labels, counts[0] > 0), counts, table[:, 0], counts.sum(axis=1))


def _moments(values: Array) -> tuple[float, float, float]:
    """The corrected two-pass algorithm: a is the rounded mean, and x − a has what it lost."""
    if not len(values):
        return 0.0, 0.0, 0.0
    with np.errstate(all="ignore"):
        rounded = values.mean()
        deviations = values - rounded
        remainder = deviations.mean()
        deviations -= remainder
        return rounded, remainder, np.square(deviations, out=deviations).sum()
