"""Each site's own fit, beside the pooled one."""

from dfal.driver.findings import Findings
from dfal.driver.problem.definition import Problem


def add_site_comparison(problem: Problem, findings: Findings) -> None:
    """If the spec asks for it."""
