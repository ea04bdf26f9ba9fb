"""`dfal.check` of the jobs that fit no model."""

import pytest

import dfal
from tests.studies.shared_cohort import cohort, spec_of

FIT = spec_of(cohort(), "Surv(days, died) ~ age", weights=None, baseline="per-site")
SITES = {"nodes": FIT["nodes"]}


@pytest.mark.parametrize("kind", ["describe", "survival", "validate"])
def test_a_sound_job_has_no_problem(kind):
    keys = {
        "describe": {"by": "ward"},
        "survival": {"by": "ward", "data": {"target": "days", "event": "died"}},
        "validate": {"model": dfal.solve(FIT).model_dump()},
    }
    report = dfal.check(SITES | {"kind": kind} | keys[kind])
    assert report.problems == []
    assert [node.rows for node in report.nodes] == [50, 50, 50]


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"kind": "describe", "by": "wards"}, "'wards'"),
        ({"kind": "survival", "data": {"target": "days"}}, "need 'event'"),
        ({"kind": "validate"}, "give the result of a fit"),
    ],
)
def test_a_fault_is_a_problem_of_the_report(keys, problem):
    assert problem in dfal.check(SITES | keys).problems[0]
