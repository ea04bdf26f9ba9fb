"""Exact quartiles of rows that are spread over sites, from counts below thresholds.

Floats keep their order as 64-bit integers. A search for the value of a given rank finds that
integer's digits in base 16 from the left, so it takes 16 steps whatever the column's scale.
"""

import numpy as np
from numpy.typing import NDArray

from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol.description import PART_BITS

SEARCHES = 6
"""For one column in one group: each quartile lies between two of its values."""
STEPS = 64 // PART_BITS
_LEVELS = np.array([0.25, 0.5, 0.75])
_SIGN = np.uint64(2**63)
_INFINITY = np.array(np.inf).view(np.uint64)


def quartile_ranks(counts: Array) -> Array:
    """⌊h⌋ and ⌈h⌉ for each quartile, along a new last axis. h = (n − 1)·p counts from 0."""
    places = (counts[..., None] - 1) * _LEVELS
    return np.concatenate([np.floor(places), np.ceil(places)], axis=-1)


def interpolated(counts: Array, values: Array) -> Array:
    """(1 − g)·x[⌊h⌋] + g·x[⌈h⌉] with g = h − ⌊h⌋, which is type 7 of R's `quantile`."""
    share = (counts[..., None] - 1) * _LEVELS % 1
    lower, upper = np.split(values, 2, axis=-1)
    return np.where(lower == upper, lower, (1 - share) * lower + share * upper)


class SearchIntervals:
    """Those of many searches, which the driver and every site narrow alike."""

    def __init__(self, columns: int, groups: int) -> None:
        self.shape = (columns, groups, SEARCHES)
        self.steps_left = STEPS
        self._starts = np.zeros(self.shape, dtype=np.uint64)

    def thresholds(self) -> Array:
        """The inner ends of each interval's parts, along a new last axis."""
        parts = np.arange(1, 2**PART_BITS, dtype=np.uint64)
        return _as_floats(np.add(self._starts[..., None], parts * self._part_width))

    def narrow(self, parts: Indices) -> None:
        self._starts += parts.astype(np.uint64) * self._part_width
        self.steps_left -= 1

    def values(self) -> Array:
        """Once no step is left."""
        return _as_floats(self._starts)

    @property
    def _part_width(self) -> np.uint64:
        return np.uint64(2 ** (PART_BITS * (self.steps_left - 1)))


def _as_floats(keys: NDArray[np.uint64]) -> Array:
    """Rising keys give rising floats. Those that would be NaN give ±∞."""
    is_positive = keys >= _SIGN
    magnitudes: NDArray[np.uint64] = np.minimum(
        np.where(is_positive, keys, ~keys) & ~_SIGN, _INFINITY
    )
    return np.copysign(magnitudes.view(np.float64), np.where(is_positive, 1.0, -1.0))


def clamped(below: Indices, count: int, tail: int) -> Array:
    """Counts as if the `tail` values at each end were moved to the next one inwards.

    If there is no value between the tails, the counts say nothing at all.
    """
    if count <= 2 * tail:
        return np.full(below.shape, float(count // 2))
    return np.where(below <= tail, 0.0, np.where(below >= count - tail, count, below))


def at_most(below: Indices, count: int, tail: int) -> Array:
    """The largest true counts that `clamped` leaves possible."""
    if count <= 2 * tail:
        return np.full(below.shape, float(count))
    return np.maximum(clamped(below, count, tail), tail)


def at_least(below: Indices, count: int, tail: int) -> Array:
    """The smallest."""
    return count - at_most(count - below, count, tail)
