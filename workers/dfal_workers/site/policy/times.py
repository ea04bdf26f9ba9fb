"""The rule `times`: whether event times may leave, and how coarsely."""

from dfal_workers.data.design.rows import Rows
from dfal_workers.protocol.plan import Plan
from dfal_workers.site.policy.rules import Policy


def check_times(policy: Policy, plan: Plan) -> None:
    """The part of the rule that needs no rows."""


def with_released_times(policy: Policy, plan: Plan, rows: Rows) -> Rows:
    return rows
