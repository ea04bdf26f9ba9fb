"""The paper's own problem, on one instance. `make table1` runs the whole table."""

import pytest

import dfal
from dfal.paper_problem import paper_spec

# From CVXPY with Clarabel, as in benchmarks/paper_reference.py.
OPTIMUM = 111.204765


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "preset", "count", "allowed"),
    [
        ("dfal", "paper", "rounds", 1.5 * 1105),
        ("afal", "paper", "updates", 2 * 9676),
        ("auto", "tuned", "rounds", 1105 / 5),
    ],
)
def test_takes_about_what_table_1_reports(method, preset, count, allowed):
    rule = {"reference_objective": OPTIMUM, "tolerance": 1e-3}
    result = dfal.solve(paper_spec() | {"solver": rule | {"method": method, "preset": preset}})
    assert result.status == "converged"
    assert result[count] <= allowed
    assert result.consensus_violation < 1e-4
    assert 0 <= result.objective - OPTIMUM <= min(result.gap, 5e-3 * OPTIMUM)
