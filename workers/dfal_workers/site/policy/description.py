"""The rules for a description's operations. What they may show was settled on opening the rows."""

from dfal_workers.marks import Held
from dfal_workers.protocol.description import DescribeNodes, Tabulate
from dfal_workers.site.policy.guard import Guard


def check_tabulation(guard: Guard, asked: Tabulate, held: Held) -> Tabulate:
    if guard.accepted and guard.job.checking:
        guard.refuse("request", "the job did not declare a description, as it is only a check")
    return guard.allow(asked, held)


def check_own_figures(guard: Guard, asked: DescribeNodes, held: Held) -> DescribeNodes:
    if guard.accepted and guard.policy.group is not None and not guard.job.plan.compare_sites:
        guard.refuse("request", "the job did not declare that it compares sites")
    return guard.allow(asked, held)
