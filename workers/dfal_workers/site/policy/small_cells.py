"""Hides a description's small cells, and whatever would give them back by subtraction.

Each figure is judged `inside` the cohort and `outside` it, among the rows that `where` leaves out.
What is hidden for one group is hidden for all, or the figure for all rows would give it back.
"""

from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.cells.labels import Labels
from dfal_workers.site.policy.counts import is_few
from dfal_workers.site.policy.rules import Policy
from dfal_workers.sums.summaries import UNLISTED, LevelSummary, NodeSummary, NumberSummary, listing

_DOMINANCE = 100
"""So many times may a few rows outweigh all the others in a sum of squares."""
_SMALL_SUM = 300
"""In n rows, with n well below this, chance does that too, so the limit is (300/n)³."""


class HiddenGroups:
    """Rare groups, and one more if the rows in no shown group would be too few."""

    def __init__(
        self, policy: Policy, groups: Labels | None, inside: Indices, outside: Indices
    ) -> None:
        self.others = groups
        """The groups that are shown. The rows of hidden ones count as having none."""
        self._listed = groups
        self._strata: list[int] = []
        if groups is None:
            return
        own, beyond = (_sizes(groups.take(rows)) for rows in (inside, outside))
        self._listed = listing(groups, own[:-1] >= policy.min_count)
        hidden = hidden_levels(own[None], beyond[None], policy.min_count)
        if hidden.any():
            self.others = replace(groups, codes=np.where(hidden[groups.codes], -1, groups.codes))
            self._strata = [*(np.flatnonzero(hidden[:-1]) + 1).tolist(), UNLISTED]

    def hide_in(self, node: NodeSummary) -> None:
        node.groups = self._listed
        node.rows[self._strata] = np.inf
        for column in node.columns.values():
            _hide(column, self._strata)


def _sizes(groups: Labels) -> Array:
    """The last is of the rows that have no group."""
    return np.append(groups.counts(), np.count_nonzero(groups.codes < 0)).astype(float)


def hidden_levels(inside: Array, outside: Array, least: int) -> Mask:
    """For counts by stratum and level: the levels with a small cell, and enough others.

    Those are taken from the end and not by size, which would bound the small cells. They suffice
    once the hidden cells of no stratum add up to few, and hold rows to spare.
    """
    small = np.asarray(_are_small(inside, outside, least).any(axis=0))
    hidden = small.copy()
    for level in np.flatnonzero(~small & inside.any(axis=0))[::-1] if small.any() else ():
        together = inside[:, hidden].sum(axis=1), outside[:, hidden].sum(axis=1)
        if inside[:, hidden & ~small].sum() >= 2 * least and not _are_small(*together, least).any():
            break
        hidden[level] = True
    return hidden


def _are_small(inside: Array, outside: Array, least: int) -> Mask:
    """Where the cohort has no row, the job without `where` hides a small cell itself."""
    return is_few(inside, least) | (is_few(outside, least) & (inside > 0))


def hide_in_column(
    policy: Policy, inside: NumberSummary | LevelSummary, outside: NumberSummary | LevelSummary
) -> None:
    rare = _are_small(inside.present, outside.present, policy.min_count)
    rare |= _are_small(inside.missing, outside.missing, policy.min_missing)
    if isinstance(inside, LevelSummary):
        assert isinstance(outside, LevelSummary)
        _hide_levels(inside, outside, policy.min_count)
    else:
        assert isinstance(outside, NumberSummary)
        _hide_outliers(inside, outside, policy.min_count)
    _hide(inside, _with_complements(rare))


def _with_complements(strata: Mask) -> slice:
    """All the strata if the first is among these, and all the groups if any is."""
    return slice(0 if strata[0] else 1, None) if strata.any() else slice(0)


def _hide(column: NumberSummary | LevelSummary, strata: slice | list[int]) -> None:
    column.missing[strata] = np.inf
    if isinstance(column, LevelSummary):
        column.counts[strata] = np.inf
    else:
        column.moments[strata] = np.inf
        column.has_quartiles[strata] = False


def _hide_levels(inside: LevelSummary, outside: LevelSummary, least: int) -> None:
    counts = inside.counts
    inside.labels = listing(inside.labels, counts[0] >= least)
    overall = hidden_levels(counts[:1], outside.counts[:1], least)
    in_groups = hidden_levels(counts[1:], outside.counts[1:], least)
    # Or a zero for one guessed name, and none for another, would tell which is the rare level's.
    overall[UNLISTED] = overall.any()
    counts[:, overall] = np.inf
    counts[1:, in_groups] = np.inf


def _hide_outliers(inside: NumberSummary, outside: NumberSummary, least: int) -> None:
    is_small_cell = np.zeros(len(inside.present), dtype=np.bool_)
    is_dominated = is_small_cell.copy()
    for stratum in np.flatnonzero(inside.present).tolist():
        for values in (inside.values(stratum), outside.values(stratum)):
            with np.errstate(all="ignore"):
                deviations = _from_median(values)
                is_small_cell[stratum] |= is_few(int(np.count_nonzero(deviations)), least)
                is_dominated[stratum] |= _is_mostly_a_few(deviations**2, least - 1)
    inside.has_quartiles[_with_complements(is_small_cell)] = False
    inside.moments[_with_complements(is_small_cell | is_dominated)] = np.inf


def _from_median(values: Array) -> Array:
    """A value that most rows share is the median."""
    middle = len(values) // 2
    return values - np.partition(values, middle)[middle] if len(values) else values


def _is_mostly_a_few(squares: Array, few: int) -> bool:
    """A mean and a spread would then give the largest or smallest value away."""
    if not 0 < few < len(squares):
        return False
    others, largest = np.split(np.partition(squares, -few), [-few])
    return bool(largest.sum() > max(_DOMINANCE, (_SMALL_SUM / len(squares)) ** 3) * others.sum())
