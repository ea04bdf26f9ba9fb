"""Which values of a site's own baseline hazard may leave it."""

import numpy as np

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.marks import Held
from dfal_workers.protocol.baseline import EstimateBaseline
from dfal_workers.site.policy.guard import Guard
from dfal_workers.sums.baseline_hazard import hazard_steps, sum_at_risk


def need_declared_times(guard: Guard, asked: EstimateBaseline, held: Held) -> EstimateBaseline:
    """All of them at once, as the answers for two subsets could differ by one event."""
    plan = guard.job.plan
    is_declared = plan.stores_site_baselines and asked.times.tolist() == sorted(set(plan.times))
    if guard.accepted and not is_declared:
        guard.refuse("request", "the job did not declare a site's baseline hazard at these times")
    return guard.allow(asked, held)


def withheld_times(
    follow_up: FollowUp, weights: Array, t: Array, times: Array, min_count: int
) -> Mask:
    """For one stratum. A value leaves if, with `min_count` as enough,

    - enough rows are at risk at its time,
    - enough events lie between the last value that left and it, and
    - most of its rise since that value comes from times with enough rows at risk.
    """
    if min_count == 1:
        return np.zeros(len(times), dtype=np.bool_)
    event_times, steps = hazard_steps(follow_up, weights, t)
    is_crowded = _has_enough_at_risk(follow_up, weights, event_times, min_count)
    steps_until = np.searchsorted(event_times, times, side="right")
    events_until = np.searchsorted(np.sort(follow_up.times[follow_up.events]), times, side="right")
    withheld = ~_has_enough_at_risk(follow_up, weights, times, min_count)
    released_steps = 0
    released_events = 0
    for j in np.flatnonzero(~withheld):
        since = slice(released_steps, steps_until[j])
        rise = steps[since]
        is_mixed = 2 * rise[is_crowded[since]].sum() > rise.sum()
        if is_mixed and events_until[j] - released_events >= min_count:
            released_steps = steps_until[j]
            released_events = events_until[j]
        else:
            withheld[j] = True
    return withheld


def _has_enough_at_risk(follow_up: FollowUp, weights: Array, times: Array, least: int) -> Mask:
    """By their effective number, (Σw)²/Σw², to the nearest whole."""
    relative = weights / weights.max()
    totals = sum_at_risk(follow_up, relative, times)
    squares = sum_at_risk(follow_up, relative**2, times)
    return (totals**2 >= (least - 0.5) * squares) & (squares > 0)
