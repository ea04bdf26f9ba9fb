"""The test of proportional hazards."""

from dfal.driver.findings import Findings
from dfal.driver.problem.definition import Problem


def add_proportional_hazards(problem: Problem, findings: Findings) -> None:
    """If the spec asks for it."""
