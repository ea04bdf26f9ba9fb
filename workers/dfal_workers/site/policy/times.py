"""The rule `times`: whether event times may leave, and how coarsely."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data import Options, Source
from dfal_workers.data.design.rows import Rows
from dfal_workers.data.design.strata import combinations
from dfal_workers.data.targets.outcomes import is_among
from dfal_workers.errors import option
from dfal_workers.protocol.plan import Plan
from dfal_workers.site.policy import cells
from dfal_workers.site.policy.counts import is_few
from dfal_workers.site.policy.remedies import LEAVE_NODE_OUT
from dfal_workers.site.policy.rules import Policy, refusal

_ROUNDING = 1e-9
"""Of a step. A time so near to a multiple is that multiple, as 0.1 + 0.2 is one of 0.1."""


def check_times(policy: Policy, plan: Plan) -> None:
    """The part of the rule that needs no rows."""
    if policy.times == "never" and (plan.pools_event_times or plan.times):
        raise refusal("times", f"no event time may leave the site; {_without_times(plan)}")
    step = _step(policy)
    if step is None or plan.pools_event_times:
        return
    if (_in_steps(np.array(plan.times), step) % 1 != 0).any():
        advice = f"choose those under {option('times')}"
        raise refusal("times", f"survival may leave only at multiples of {step:.15g}; {advice}")


def _without_times(plan: Plan) -> str:
    ask = "ask the site's owner to set 'times' to a number or to exact"
    if plan.kind == "survival":
        return f"{ask}, or {LEAVE_NODE_OUT}"
    keys = {"times": plan.times, "baseline": plan.shared_baseline}
    given = " and ".join(option(key) for key, is_given in keys.items() if is_given)
    return f"leave {given} out, or {ask}"


def check_follow_up(policy: Policy, plan: Plan, rows: Rows, source: Source) -> None:
    """The part that needs the job's columns."""
    options = source.options
    if rows.events is None:
        return
    if _step(policy) is not None and (plan.pools_event_times or plan.times):
        _require_own_times(options)
    if not plan.pools_event_times:
        return
    if options.weights is not None:
        reason = "the sum at an event's time would show that row's weight"
        raise refusal("times", f"{reason}; leave {option('weights')} out")
    _check_groups(policy, rows, source)
    if rows.outside is not None:
        with cells.among_those_left_out():
            _check_groups(policy, cells.usable(rows.outside, options), source)


def _require_own_times(options: Options) -> None:
    """Rounding 1000·days to the same step would hide nothing."""
    computed = options.recipe.added_names if options.recipe else None
    for name in filter(None, (options.target, options.entry)):
        if computed is not None and computed.find(name) is not None:
            reason = f"the site rounds times in its own units, so '{name}' cannot be computed"
            raise refusal("times", f"{reason}; use a column of the table as it is")


def _check_groups(policy: Policy, rows: Rows, source: Source) -> None:
    """The job chooses which value is the event, so the censored rows count too."""
    if not rows.strata or rows.events is None:
        return
    outcomes = rows.events.codes
    if (positive := source.options.positive) is not None:
        outcomes = is_among(rows.events, positive, source).astype(np.intp)
    _, cell_of_rows = combinations([outcomes, *(labels.codes for labels in rows.strata)])
    if is_few(np.bincount(cell_of_rows).astype(float), policy.min_count).any():
        names = " and ".join(f"'{name}'" for name in source.options.strata)
        reason = f"a group of {names} has too few events, or too few rows without one"
        raise refusal("min_count", f"{reason}; choose larger groups, or {LEAVE_NODE_OUT}")


def with_released_times(policy: Policy, plan: Plan, rows: Rows) -> Rows:
    """Rounded before any handler sees them, so that no grid can ask for anything finer.

    Times go up and entries go down: a row is at risk for the whole of each step that it touches.
    """
    step = _step(policy)
    if step is None or not plan.pools_event_times or rows.events is None:
        return rows
    assert isinstance(rows.y, np.ndarray)
    ends = np.ceil(_in_steps(rows.y, step))
    entries = None
    if rows.entries is not None:
        starts = np.minimum(np.floor(_in_steps(rows.entries, step)), ends - 1)
        entries = _as_times(starts, step)
    warning = (
        f"the site's policy rounds times up{'' if entries is None else ' and entries down'} to "
        f"multiples of {step:.15g}, so its events count at the next multiple"
    )
    times = _as_times(ends, step)
    return replace(rows, y=times, entries=entries, warnings=[warning, *rows.warnings])


def _step(policy: Policy) -> float | None:
    return None if isinstance(policy.times, str) else float(policy.times)


def _in_steps(times: Array, step: float) -> Array:
    steps = times / step
    nearest = steps.round()
    return np.where(np.abs(steps - nearest) <= _ROUNDING, nearest, steps)


def _as_times(steps: Array, step: float) -> Array:
    """By the step as it is written, so that three steps of 0.1 are 0.3."""
    numerator, denominator = Decimal(repr(step)).as_integer_ratio()
    return steps * float(numerator) / float(denominator) + 0.0  # The last part turns -0 into 0.
