"""Which of the pooled risk sets each of a node's rows is in.

A row is in a run of consecutive sets. Running totals would have to subtract the rows that have not
yet entered, and could lose every digit. So each run is cut into the nodes of a segment tree, and
all sums only add.
"""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.protocol.shared_baseline import RiskGrid
from dfal_workers.sums.time_grid import places_on


class RiskMembership:
    """Its tables have two sides: a risk set's other rows, and its events."""

    def __init__(self, grid: RiskGrid, follow_up: FollowUp) -> None:
        rows = len(follow_up.times)
        sets = len(grid.cells)
        self.strata = np.zeros(rows, np.intp) if follow_up.strata is None else follow_up.strata
        first_cells = self.strata * len(grid.times)
        places = places_on(grid.times, follow_up)
        start = grid.cells.searchsorted(first_cells + places.start)
        stop = grid.cells.searchsorted(first_cells + places.stop)
        self.ever_at_risk = start < stop
        # An event without weight may have no risk set of its own.
        has_own_set = grid.cells[stop - 1] == first_cells + places.stop - 1
        self.events = follow_up.events & self.ever_at_risk & has_own_set
        self._ends = _incidence(np.flatnonzero(self.events), stop[self.events] - 1, rows, sets)

        keys = start * (sets + 1) + stop - self.events
        runs, run_of_row = np.unique(keys, return_inverse=True)
        self._runs = _incidence(np.arange(rows), run_of_row, rows, len(runs))
        self._pieces = _pieces(runs // (sets + 1), runs % (sets + 1), sets)
        self._leaves = _leaves(sets)

    def sum_by_set(self, values: Array) -> Array:
        """From a line for each row, to a table."""
        others = self._leaves.T @ (self._pieces.T @ (self._runs.T @ values))
        return np.array((others, self.sum_events(values)))

    def sum_events(self, values: Array) -> Array:
        return np.asarray(self._ends.T @ values)

    def sum_by_row(self, table: Array) -> Array:
        """Over the risk sets that each row is in, on its side of each."""
        as_other = self._runs @ (self._pieces @ (self._leaves @ table[0]))
        return np.asarray(as_other + self.at_event(table[1]))

    def at_event(self, by_set: Array) -> Array:
        """For each row, the line of the set in which it has its event, or else 0."""
        return np.asarray(self._ends @ by_set)

    def least_by_row(self, by_set: Array) -> Array:
        """Over the risk sets that each row is in, without NaN. It is inf if there are none."""
        as_other = _least(self._runs, _least(self._pieces, _least(self._leaves, by_set)))
        return np.asarray(np.minimum(as_other, _least(self._ends, by_set)))


def _pieces(start: Indices, stop: Indices, sets: int) -> Any:
    """For each run, the nodes that make it up. Node k has the children 2k and 2k + 1."""
    runs = [np.zeros(0, np.intp)]
    nodes = [np.zeros(0, np.intp)]
    left = start + sets
    right = stop + sets
    while (is_open := left < right).any():
        for end, node in ((left, left), (right, right - 1)):
            (sticking_out,) = np.nonzero(is_open & (end % 2 == 1))
            runs.append(sticking_out)
            nodes.append(node[sticking_out])
        left = (left + 1) // 2
        right = right // 2
    return _incidence(np.concatenate(runs), np.concatenate(nodes), len(start), 2 * sets)


def _leaves(sets: int) -> Any:
    """For each node, the risk sets below it. Set j is the node sets + j."""
    ancestors = (sets + np.arange(sets)) >> np.arange((2 * sets).bit_length())[:, None]
    return _incidence(ancestors[ancestors > 0], np.nonzero(ancestors)[1], 2 * sets, sets)


def _incidence(rows: Indices, columns: Indices, height: int, width: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows)), (rows, columns)), shape=(height, width))


def _least(incidence: Any, values: Array) -> Array:
    rows, columns = incidence.nonzero()
    least = np.full(incidence.shape[0], np.inf)
    np.fmin.at(least, rows, values[columns])
    return least
