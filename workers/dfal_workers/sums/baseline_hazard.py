"""The baseline hazard of one stratum, as R's `survfit` gives it for a `coxph` with Efron's ties."""

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.design.follow_up import FollowUp


def log_cumulative_hazard(follow_up: FollowUp, weights: Array, t: Array, times: Array) -> Array:
    """log H at the `times`, for a row that predicts 0. It is NaN past the last follow-up.

    The weights are positive, and `t` holds the rows' linear predictors.
    """
    event_times, steps = hazard_steps(follow_up, weights, t)
    cumulative = np.append(0.0, steps.cumsum())[np.searchsorted(event_times, times, side="right")]
    return np.where(times <= follow_up.times.max(), np.log(cumulative) - t.max(), np.nan)


def hazard_steps(follow_up: FollowUp, weights: Array, t: Array) -> tuple[Array, Array]:
    """The event times, and at each the hazard of the row with the largest t.

    With the risks r = w·eᵗ, d tied events of mean weight c add Σ c/(R − k/d·E) over k < d.
    R is Σ r over the rows at risk, and E is Σ r over those events.
    """
    events = follow_up.events
    risks = weights * np.exp(t - t.max())
    event_times, places, counts = np.unique(
        follow_up.times[events], return_inverse=True, return_counts=True
    )
    at_risk = sum_at_risk(follow_up, risks, event_times)
    of_events = np.bincount(places, risks[events])
    mean_weights = np.bincount(places, weights[events]) / counts
    # There is a term for each event, in order of time.
    time = np.repeat(np.arange(len(counts)), counts)
    k = np.arange(len(time)) - (counts.cumsum() - counts)[time]
    terms = mean_weights[time] / (at_risk[time] - k / counts[time] * of_events[time])
    return event_times, np.asarray(np.bincount(time, terms), dtype=float)


def sum_at_risk(follow_up: FollowUp, values: Array, times: Array) -> Array:
    """For each of the ascending times, Σ value over the rows with entry < time ≤ their own."""
    stop = np.searchsorted(times, follow_up.times, side="right")
    if follow_up.entries is None:
        return np.bincount(stop, values, len(times) + 1)[:0:-1].cumsum()[::-1]
    start = np.searchsorted(times, follow_up.entries, side="right")
    return _covering_sums(start, stop, values, len(times))


def _covering_sums(start: Indices, stop: Indices, values: Array, size: int) -> Array:
    """For each j < size, Σ value over the ranges with start ≤ j < stop.

    As in a segment tree, a range adds to aligned blocks of 1, 2, 4, … places. Subtracting the rows
    that have not entered would be shorter, but loses the digits of small risk sets.
    """
    sums = np.zeros(size)
    blocks = np.arange(size)
    while (unfinished := start < stop).any():
        start = start[unfinished]
        stop = stop[unfinished]
        values = values[unfinished]
        sums += np.bincount(start, values * (start % 2), size)[blocks]
        sums += np.bincount(stop - 1, values * (stop % 2), size)[blocks]
        start = (start + 1) // 2
        stop = stop // 2
        blocks //= 2
    return sums
