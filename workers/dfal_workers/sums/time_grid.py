"""The event times of all sites as a grid, and the place of each row's follow-up on it."""

import math
from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import EPSILON, Array, Indices
from dfal_workers.data.design.follow_up import FollowUp


class Places(NamedTuple):
    """A row is at risk at grid[start:stop]. If it has an event, that is at grid[stop - 1].

    `stop` is 0 for a row that ends before the first time.
    """

    start: Indices
    stop: Indices


def tolerance_of(grid: Array) -> float:
    """√ε times their mean. Nearer times differ only by rounding, as in R's `aeqSurv`."""
    return math.sqrt(EPSILON) * float(np.abs(grid / max(len(grid), 1)).sum())


def as_grid(times: Array) -> Array:
    """The distinct ones. Of those that differ only by rounding, the earliest stands for all."""
    grid = distinct = np.unique(times)
    while len(grid):
        # A site knows only the merged grid, so that one's tolerance must merge no more.
        apart = distinct[1:] > distinct[:-1] + tolerance_of(grid)
        merged = distinct[np.append(True, apart)]
        if len(merged) >= len(grid):
            break
        grid = merged
    return grid


def passed(grid: Array, times: Array, tolerance: float) -> Indices:
    """For each time, how many of the grid's are no later."""
    return np.searchsorted(grid, times + tolerance, side="right")


def places_on(grid: Array, follow_up: FollowUp, tolerance: float | None = None) -> Places:
    """At risk at t means entry < t ≤ time. `tolerance` is for a grid of other than event times."""
    of_events = tolerance is None
    tolerance = tolerance_of(grid) if tolerance is None else tolerance
    stop = passed(grid, follow_up.times, tolerance)
    if follow_up.entries is None:
        return Places(np.zeros_like(stop), stop)
    start = passed(grid, follow_up.entries, tolerance)
    # However short its follow-up, a row is at risk at its own event.
    latest = (stop - (follow_up.events & of_events)).clip(0)
    return Places(np.minimum(start, latest), stop)
