"""Rules for the table of operations: a job gets only those parts of a study that it declared.

The owner and the other rules saw that declaration before any row was admitted.
"""

from typing import TypeVar

from dfal_workers.marks import Held
from dfal_workers.protocol.baseline import EstimateBaseline
from dfal_workers.protocol.shared_baseline import SumScoreResiduals
from dfal_workers.protocol.validation import StratifyByRisk
from dfal_workers.site.policy.guard import Guard

M = TypeVar("M")


def description(guard: Guard, asked: M, held: Held) -> M:
    _require(guard, not guard.job.checking, "a description, as it is only a check")
    return guard.allow(asked, held)


def own_figures(guard: Guard, asked: M, held: Held) -> M:
    """A site whose sums leave unmasked shows its own figures in any job."""
    is_unmasked = guard.policy.group is None
    _require(guard, is_unmasked or guard.job.plan.compare_sites, "a comparison of sites")
    return guard.allow(asked, held)


def own_fits(guard: Guard, asked: M, held: Held) -> M:
    _require(guard, guard.job.plan.compare_sites, "a comparison of sites")
    return guard.need_covariance(asked, held)


def tests(guard: Guard, asked: M, held: Held) -> M:
    _require(guard, guard.job.plan.tests, "tests")
    return guard.need_covariance(asked, held)


def event_times(guard: Guard, asked: M, held: Held) -> M:
    """`times.py` has decided how coarse they are."""
    _require(guard, guard.job.plan.pools_event_times, "that event times leave")
    return guard.allow(asked, held)


def own_baseline(guard: Guard, asked: EstimateBaseline, held: Held) -> EstimateBaseline:
    """At all its times at once, as the answers for two subsets could differ by one event."""
    plan = guard.job.plan
    is_declared = plan.stores_site_baselines and asked.times.tolist() == sorted(set(plan.times))
    _require(guard, is_declared, "a site's baseline hazard at these times")
    return guard.allow(asked, held)


def shared_baseline(guard: Guard, asked: M, held: Held) -> M:
    plan = guard.job.plan
    _require(guard, plan.shared_baseline, "a shared baseline")
    if isinstance(asked, SumScoreResiduals):
        _require(guard, plan.inference is not None, "standard errors")
    return guard.need_covariance(asked, held)


def validation(guard: Guard, asked: M, held: Held) -> M:
    _require(guard, guard.job.plan.kind == "validate", "a model that it brings")
    return guard.allow(asked, held)


def risks(guard: Guard, asked: StratifyByRisk, held: Held) -> StratifyByRisk:
    _require(guard, 0 < asked.times <= len(guard.job.plan.times), "risks at so many times")
    return validation(guard, asked, held)


def _require(guard: Guard, is_declared: bool, what: str) -> None:
    if guard.accepted and not is_declared:
        guard.refuse("request", f"the job did not declare {what}")
