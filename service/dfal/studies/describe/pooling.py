"""The pooled mean, standard deviation and quartiles of every numeric column, in every group.

Arrays are by column and group. A figure that is not finite is one that cannot be given.
"""

import numpy as np

from dfal.driver.network import Network
from dfal_workers.arrays import Array
from dfal_workers.protocol.description import BoundRanks, CountBelow, SumDeviations
from dfal_workers.sums.quartiles import STEPS, SearchIntervals, interpolated, quartile_ranks

_ROUNDING = 1e-12
"""A sum of squares that falls to this share of itself on centring is that of a constant."""


def means_and_spreads(network: Network, counts: Array, totals: Array) -> tuple[Array, Array]:
    """With c ≈ x̄ and d = x − c: x̄ = c + Σd/n, and s² = (Σd² − (Σd)²/n)/(n − 1)."""
    rough = totals / counts
    centres = np.where(np.isfinite(rough), rough, 0.0)
    deviations = network.total(SumDeviations(centres))
    shifts = deviations.sums / counts
    squares = deviations.squares - deviations.sums * shifts
    is_constant = np.isfinite(squares) & (squares <= _ROUNDING * deviations.squares)
    variances = np.where(is_constant, 0.0, squares) / (counts - 1)
    return centres + shifts, np.sqrt(variances)


def quartiles(network: Network, counts: Array) -> Array:
    """Along a new last axis. The value of rank r is the largest with at most r values below it.

    A policy blurs the counts in a site's tails. The value that is found is kept only if it has
    that rank whatever the tails hold.
    """
    ranks = quartile_ranks(counts)
    intervals = SearchIntervals(*counts.shape)
    parts = None
    for _ in range(STEPS):
        below = network.total(CountBelow(parts)).counts
        parts = np.count_nonzero(below <= ranks[..., None], axis=-1)
        intervals.narrow(parts)
    assert parts is not None
    bounds = network.total(BoundRanks(parts))
    is_exact = (bounds.most_below <= ranks) & (ranks < bounds.least_up_to)
    return interpolated(counts, np.where(is_exact, intervals.values(), np.nan))
