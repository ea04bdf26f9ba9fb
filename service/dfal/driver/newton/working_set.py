"""Which entries a Newton step may move, and how many rows its Hessian needs."""

import numpy as np

from dfal.driver.problem.definition import Problem
from dfal_workers.arrays import Array, Indices
from dfal_workers.model.sparse_group import SparseGroup

LARGEST_BLOCK = 1024
"""Entries. A larger Hessian costs more to sum and factor than products with it do."""
_PATIENCE = 150
"""Rounds. With more entries than rows, products can crawl, and then a larger block pays."""
_LARGEST_SINGULAR_BLOCK = 2560
"""Entries. Its upper triangle is 26 MB."""
_LARGEST_COPY = 2**26
"""Numbers. The Hessian of a partial likelihood takes dense copies of its columns."""
_ALWAYS_WHOLE = 24
"""Entries. Choosing among so few costs more than it saves."""
_CHEAP_HESSIAN = 1e8
"""Multiplications that take about as long as a round between nearby hosts."""
_CANDIDATE = 0.85
"""An entry whose slope is this share of what its penalty can hold may soon move."""
_LEAST_ROOM = 32
"""Entries that may join at once. Beyond that, the set at most doubles."""
_ROWS_PER_ENTRY = 300
"""A Hessian from so many rows errs by about a tenth."""
_ROWS_PER_FEATURE = 100
"""A fit to so many rows is a good start for a fit to all."""
_WORTH_SAMPLING = 4
"""A sample of more than one row in so many saves too little for the steps that it adds."""


def worth_a_block(problem: Problem, entries: int, rounds_taken: int) -> bool:
    rows = problem.data.rows
    if problem.data.losses[0].target.own_baseline and rows * entries > _LARGEST_COPY:
        return False
    crawling = rounds_taken >= _PATIENCE and entries > rows
    return entries <= (_LARGEST_SINGULAR_BLOCK if crawling else LARGEST_BLOCK)


def coordinate_gains(problem: Problem, core: SparseGroup, z: Array, gradient: Array) -> Array:
    """√H_jj·|x_j − z_j| for a prox-gradient step x: about the root of what entry j could gain.

    The entries of a group count together.
    """
    x = core.minimiser(problem.curvature * z - gradient, problem.curvature)
    gains = np.abs(x - z) * problem.spreads
    if len(core.members):
        together = np.repeat(core.group_norms(gains), np.diff(core.starts))
        gains[core.members] = np.where(gains[core.members] > 0, together, 0.0)
    return gains


def choose_entries(
    problem: Problem, core: SparseGroup, unpenalised: Indices, z: Array, gradient: Array | None
) -> Indices:
    """The support and the unpenalised entries, and the others that could gain most."""
    size = len(z)
    rows = problem.data.rows
    cheap = gradient is None and rows * size**2 <= _CHEAP_HESSIAN and size <= min(rows, 256)
    if size <= _ALWAYS_WHOLE or cheap:
        return np.arange(size)
    chosen = z != 0
    chosen[unpenalised] = True
    if gradient is not None:
        gains = coordinate_gains(problem, core, z, gradient / _CANDIDATE)
        gains[chosen] = 0.0
        (joining,) = (gains > 0).nonzero()
        room = max(_LEAST_ROOM, int(np.count_nonzero(chosen)))
        # So many will need products in the end, which cost the same for any number of entries.
        if room < len(joining) <= 8 * LARGEST_BLOCK:
            joining = joining[np.argpartition(-gains[joining], room)[:room]]
        chosen[joining] = True
    return np.flatnonzero(chosen)


def sampling_stride(problem: Problem, entries: int) -> int:
    return _one_row_in(problem, _ROWS_PER_ENTRY * max(entries, _LEAST_ROOM))


def rehearsal_thinning(problem: Problem) -> int:
    rows = max(_ROWS_PER_FEATURE * problem.size, _ROWS_PER_ENTRY * _LEAST_ROOM)
    return 1 if problem.quadratic else _one_row_in(problem, rows)


def _one_row_in(problem: Problem, rows_needed: int) -> int:
    stride = problem.data.rows // rows_needed
    # Rows that depend on each other, or the few that lie on a kink, cannot stand in for the rest.
    representative = not (problem.coupled_rows or problem.kinked)
    return stride if stride >= _WORTH_SAMPLING and representative else 1
