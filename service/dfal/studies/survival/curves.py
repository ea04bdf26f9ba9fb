"""From one group's risk sets to its curve, its median and its survival at stated times."""

import math
from collections.abc import Sequence

import numpy as np

from dfal.driver.session import finite
from dfal.result.baseline import time_text
from dfal.result.survival import Count, Curve, Steps, SurvivalAt
from dfal.studies.statistics.kaplan_meier import kaplan_meier
from dfal_workers.arrays import EPSILON, Array, Indices
from dfal_workers.protocol.risk_sets import RiskSets
from dfal_workers.sums.time_grid import passed, tolerance_of

_NEAR = math.sqrt(EPSILON)
_MOST_TICKS = 9


class Times:
    """Those at which a job looks at the rows."""

    def __init__(self, grid: Array, stated: Sequence[float]) -> None:
        self.grid = grid
        """Of the events."""
        self.ticks = round_times(float(grid.max(initial=0)))
        self.reported = sorted(set(stated)) or self.ticks[1:] or self.ticks
        self.counted = sorted({*self.ticks, *self.reported})
        """At which the sites give the numbers at risk."""


def round_times(last: float) -> list[float]:
    """A few multiples of 1, 2 or 5 times a power of ten, from 0 to no later than `last`."""
    if last <= 0:
        return [0.0]
    power = math.floor(math.log10(last)) - 1
    digit = next(k for k in (1, 2, 5, 10, 20) if last / float(f"{k}e{power}") < _MOST_TICKS)
    multiples = (float(f"{k * digit}e{power}") for k in range(_MOST_TICKS))
    return [time for time in multiples if time <= last]


def as_count(weight: float) -> Count:
    return int(weight) if weight % 1 == 0 else float(weight)


def curve_of(
    sets: RiskSets, group: int, times: Times, has_intervals: bool, most_steps: int
) -> Curve:
    own = np.flatnonzero(sets.events[group])
    event_times = times.grid[own]
    events = sets.events[group, own]
    at_risk = sets.at_risk[group, own]
    # A first entry for the time before any event.
    estimate = kaplan_meier(np.append(0, events), np.append(0, at_risk))
    values = np.array([estimate.survival, *estimate.interval()])
    if not has_intervals:
        values[1:] = np.nan
    median, median_lower, median_upper = (median_of(event_times, row[1:]) for row in values)

    counted = dict(zip(times.counted, sets.at_risk_when_stated[group].tolist(), strict=True))
    followed = [time for time, count in counted.items() if count]
    followed += times.grid[sets.at_risk[group] > 0][-1:].tolist()
    until = max(followed, default=0.0 if sets.rows[group] else None)
    places = passed(event_times, np.array(times.reported), tolerance_of(times.grid))
    at = {}
    for time, place in zip(times.reported, places, strict=True):
        is_known = (until is not None and time <= until) or values[0, place] == 0
        survival, lower, upper = (finite(x) if is_known else None for x in values[:, place])
        at[time_text(time)] = SurvivalAt(
            survival=survival, lower=lower, upper=upper, at_risk=as_count(counted[time])
        )
    return Curve(
        rows=as_count(sets.rows[group]),
        events=as_count(events.sum()),
        median=median,
        median_lower=median_lower,
        median_upper=median_upper,
        at=at,
        numbers_at_risk={time_text(time): as_count(counted[time]) for time in times.ticks},
        followed_until=until,
        steps=_steps(event_times, events, at_risk, values[:, 1:], most_steps),
    )


def median_of(times: Array, curve: Array) -> float | None:
    """The first time at which the curve is at most one half, as R's `survfit` prints it.

    If it is exactly one half there, the median is midway to the time at which it falls further.
    """
    reached = np.flatnonzero(curve < 0.5 + _NEAR)
    if not len(reached):
        return None
    first = reached[0]
    lower = reached[curve[reached] < curve[first]]
    if curve[first] > 0.5 - _NEAR and len(lower):
        return float(times[first] / 2 + times[lower[0]] / 2)
    return float(times[first])


def thinned(survival: Array, most: int) -> Indices:
    """The first step, the last, and each that takes the curve past one of evenly spaced heights.

    The curve that is left is never off by more than its whole fall over `most` − 2.
    """
    if len(survival) <= most:
        return np.arange(len(survival))
    fall = (1 - survival[-1]) or 1.0
    heights = np.floor((1 - survival) / fall * (most - 2))
    is_kept = np.diff(heights, prepend=-1) > 0
    is_kept[-1] = True
    return np.flatnonzero(is_kept)


def _steps(times: Array, events: Array, at_risk: Array, values: Array, most: int) -> Steps:
    """`values` has the survival and its two limits as rows."""
    kept = thinned(values[0], most)
    survival, lower, upper = values[:, kept].tolist()
    since_last = np.add.reduceat(events, np.append(0, kept + 1)[:-1])
    return Steps(
        time=times[kept].tolist(),
        at_risk=list(map(as_count, at_risk[kept].tolist())),
        events=list(map(as_count, since_last.tolist())),
        survival=survival,
        lower=list(map(finite, lower)),
        upper=list(map(finite, upper)),
        thinned=len(kept) < len(times),
    )
