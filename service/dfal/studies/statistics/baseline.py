"""A Cox model's baseline hazard, for absolute risks."""

from dfal.driver.findings import Findings
from dfal.driver.problem.definition import Problem


def add_baseline(problem: Problem, findings: Findings) -> None:
    """If the spec asks for it."""
