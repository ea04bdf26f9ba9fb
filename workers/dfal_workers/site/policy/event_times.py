"""The rule for operations that show event times. `times.py` has decided how coarse they are."""

from typing import TypeVar

from dfal_workers.marks import Held
from dfal_workers.site.policy.guard import Guard

M = TypeVar("M")


def need_event_times(guard: Guard, asked: M, held: Held) -> M:
    if guard.accepted and not guard.job.plan.pools_event_times:
        guard.refuse("request", "the job did not declare that event times leave")
    return guard.allow(asked, held)
