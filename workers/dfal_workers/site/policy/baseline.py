"""Which values of a site's own baseline hazard may leave it."""

from collections.abc import Iterator

import numpy as np

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.sums.baseline_hazard import hazard_steps, sum_at_risk

_LEAST_SHARING = 2.0
"""Effective rows by risk. With fewer, one row has over half of a risk set's sum."""


def withheld_times(
    follow_up: FollowUp, weights: Array, t: Array, times: Array, min_count: int
) -> Mask:
    """For one stratum, whose rows predict `t`.

    Beside enough rows and events, a value needs most of its rise since the last one that left to
    come from risk sets of enough rows, which also share the risk.
    """
    withheld = np.full(len(times), min_count > 1)
    if min_count == 1:
        return withheld
    event_times, steps = hazard_steps(follow_up, weights, t)
    risks = weights * np.exp(t - t.max())
    is_mixed = _has_enough_rows(follow_up, weights, event_times, min_count)
    is_mixed &= _effective_at_risk(follow_up, risks, event_times) >= _LEAST_SHARING
    steps_until = np.searchsorted(event_times, times, side="right")
    released = 0
    for j in _times_with_enough_counts(follow_up, weights, times, min_count):
        since = slice(released, steps_until[j])
        rise = steps[since]
        if 2 * rise[is_mixed[since]].sum() > rise.sum():
            withheld[j] = False
            released = steps_until[j]
    return withheld


def _times_with_enough_counts(
    follow_up: FollowUp, weights: Array, times: Array, min_count: int
) -> Iterator[int]:
    """Positions of the times with enough rows at risk, and enough events since the last such time.

    No model changes them, so the answers for two models cannot differ by one event.
    """
    events_until = np.searchsorted(np.sort(follow_up.times[follow_up.events]), times, side="right")
    counted = 0
    for j in np.flatnonzero(_has_enough_rows(follow_up, weights, times, min_count)).tolist():
        if events_until[j] - counted >= min_count:
            counted = events_until[j]
            yield j


def _has_enough_rows(follow_up: FollowUp, weights: Array, times: Array, min_count: int) -> Mask:
    return np.asarray(_effective_at_risk(follow_up, weights, times).round() >= min_count)


def _effective_at_risk(follow_up: FollowUp, weights: Array, times: Array) -> Array:
    """(Σw)²/Σw² over the rows at risk at each time, or 0 if there are none."""
    relative = weights / weights.max()
    totals = sum_at_risk(follow_up, relative, times)
    squares = sum_at_risk(follow_up, relative**2, times)
    return np.divide(totals**2, squares, out=np.zeros(len(times)), where=squares > 0)
