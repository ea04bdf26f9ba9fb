"""The rule for a comparison of sites, in which a site's own figures leave without a mask."""

from dfal_workers.marks import Held
from dfal_workers.protocol.site_fits import ExpandOwnLoss
from dfal_workers.site.policy.guard import Guard


def need_comparison(guard: Guard, asked: ExpandOwnLoss, held: Held) -> ExpandOwnLoss:
    if guard.accepted and not guard.job.plan.compare_sites:
        guard.refuse("request", "the job did not declare a comparison of sites")
    return guard.need_covariance(asked, held)
