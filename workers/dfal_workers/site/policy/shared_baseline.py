"""The rule for sums over pooled risk sets, which the owner has approved for this job."""

from typing import TypeVar

from dfal_workers.marks import Held
from dfal_workers.protocol.shared_baseline import SumScoreResiduals
from dfal_workers.site.policy.guard import Guard

M = TypeVar("M")


def need_shared_baseline(guard: Guard, asked: M, held: Held) -> M:
    if guard.accepted:
        plan = guard.job.plan
        if not plan.shared_baseline:
            guard.refuse("request", "the job did not declare a shared baseline")
        if isinstance(asked, SumScoreResiduals) and plan.inference is None:
            guard.refuse("request", "the job did not declare standard errors")
    return guard.need_covariance(asked, held)
