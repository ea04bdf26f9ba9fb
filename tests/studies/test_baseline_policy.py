"""What a site's policy lets out of its baseline hazard."""

from dataclasses import replace

import numpy as np
import pytest

from dfal.driver.opening.waiting import ApprovalNeededError
from dfal_api.cli import main
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.errors import InputError
from dfal_workers.protocol.baseline import EstimateBaseline
from dfal_workers.protocol.statistics import MeasureQuality
from dfal_workers.site.policy.approval import waiting_requests
from dfal_workers.site.policy.baseline import withheld_times
from tests.sites.hospitals import NAMES, Hospitals, study
from tests.sites.wiretap import Wiretap

SPEC = study("cox", weight=0, times=[30, 30.01, 100, 1e6])


def hazards(result):
    return np.array([each.cumulative_hazard for each in result.baseline.curves], dtype=float)


def changing(**fields):
    def tamper(site, message, *inputs):
        is_target = isinstance(message, EstimateBaseline)
        return replace(message, **fields) if is_target else message, *inputs

    return tamper


@pytest.fixture
def hospitals(tmp_path):
    hospitals = Hospitals(tmp_path, masked=False)
    for name in NAMES:
        hospitals.rule(name, times="exact")
    return hospitals


def withheld(times, entries=None, weights=1.0, t=0.0, min_count=3):
    """Of 20 rows, with an event on each day from 1 to 20."""
    follow_up = FollowUp(np.arange(1.0, 21), np.ones(20, bool), entries)
    ones = np.ones(20)
    return withheld_times(follow_up, weights * ones, t * ones, np.array(times), min_count).tolist()


def test_a_value_needs_enough_events_since_the_last_that_left():
    assert withheld([0, 2, 3, 4, 5, 6]) == [True, True, False, True, True, False]
    assert withheld([0, 2, 3, 4, 5, 6], min_count=1) == [False] * 6


def test_a_value_needs_enough_rows_at_risk():
    assert withheld([18]) == withheld([18], weights=0.1) == [False]
    assert withheld([19]) == withheld([21]) == [True]
    assert withheld([10], weights=np.append(np.ones(19), 1000)) == [True]


def test_a_value_is_not_mostly_from_one_rows_risk():
    alone_at_first = np.append(0, np.ones(19))
    assert withheld([4, 18], entries=alone_at_first) == [True, False]
    assert withheld([4, 10], t=np.append(np.zeros(19), 10)) == [True, True]


def test_masked_sites_ask_their_owners_and_then_give_what_may_leave(tmp_path):
    hospitals = Hospitals(tmp_path)
    for name in NAMES:
        hospitals.rule(name, group=hospitals.keys, times="exact")
    control = {"job_id": "same", "waits_for_approval": False}
    with pytest.raises(ApprovalNeededError):
        Wiretap(hospitals).solve(SPEC, **control)
    for folder in hospitals.folders.values():
        (request,) = waiting_requests(folder / "dfal-audit.jsonl")
        assert main(["policy", "approve", request.id, str(folder)]) == 0
    result = Wiretap(hospitals).solve(SPEC, **control)
    expected = hazards(hospitals.pooled(SPEC)) * [1, np.nan, 1, np.nan]
    np.testing.assert_allclose(hazards(result), expected, rtol=1e-5)
    (warning,) = (each for each in result.warnings if "baseline" in each)
    assert "a policy withholds" in warning and "node 'north' at 30.01, 1000000;" in warning
    assert result.sums < 60


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([30.0, 50.0], "did not declare"),
        ([30.01], "did not declare"),
        ([100.0, 30.0], "must ascend"),
        ([np.nan], "must be at least 0"),
    ],
)
def test_other_times_than_the_plan_has_are_refused(hospitals, times, message):
    with pytest.raises(InputError, match=message):
        Wiretap(hospitals, changing(times=np.array(times))).solve(SPEC)


def test_a_job_without_times_gets_no_baseline(hospitals):
    def tamper(site, message, *inputs):
        asked = EstimateBaseline(np.zeros(4), 0.0, np.array([30.0]))
        return asked if isinstance(message, MeasureQuality) else message, *inputs

    with pytest.raises(InputError, match="did not declare"):
        Wiretap(hospitals, tamper).solve(study("cox", weight=0))


@pytest.mark.parametrize("slope", [50, np.nan])
def test_a_steep_model_gets_nothing(hospitals, slope):
    result = Wiretap(hospitals, changing(coefficients=np.array([slope, 0.0, 0, 0]))).solve(SPEC)
    assert np.isnan(hazards(result)).all()
