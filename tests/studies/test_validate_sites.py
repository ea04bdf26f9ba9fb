"""Validation at sites with a policy and masks, and with a driver that asks for more."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from dfal.driver.control import RunControl
from dfal.driver.opening.waiting import ApprovalNeededError
from dfal.spec import parse_spec
from dfal.studies.run import run_any
from dfal_workers.errors import MessageError, PolicyError
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.masking import Masked
from dfal_workers.protocol.reading import OpenSites
from dfal_workers.protocol.setup import Objective
from dfal_workers.protocol.statistics import BeginInference
from dfal_workers.protocol.validation import (
    ApplyModel,
    CountPredictions,
    ScoreEachSite,
    SumRiskGroups,
)
from dfal_workers.site.policy.approval import decide, waiting_requests
from dfal_workers.site.policy.rules import policy_in_force
from dfal_workers.site.risk_groups import groups_of
from tests.sites.hospitals import NAMES, Hospitals, patients, study
from tests.sites.wiretap import Wiretap
from tests.studies.validating import fitted, validated

TABLES = {name: patients(seed) for seed, name in enumerate(NAMES)}


@pytest.fixture(scope="module")
def logistic():
    return fitted("logistic", {"formula": "ill ~ age + dose + ward"}, {"home": patients(4)})


@pytest.fixture
def masked(tmp_path):
    return Hospitals(tmp_path)


@pytest.fixture
def unmasked(tmp_path):
    return Hospitals(tmp_path, masked=False)


def run(tap, model, **keys):
    spec = {"kind": "validate", "model": model, "nodes": study()["nodes"]} | keys
    return run_any(parse_spec(spec), tap, RunControl(job_id="same", waits_for_approval=False))


def swapping(kind, change):
    return lambda site, message, *inputs: (
        change(message) if isinstance(message, kind) else message,
        *inputs,
    )


def test_under_masks_only_totals_leave(masked, logistic):
    tap = Wiretap(masked)
    result = run(tap, logistic)
    expected = validated(logistic, TABLES)
    assert result.metrics == approx(
        expected.metrics | {"auc": approx(expected.metrics["auc"], abs=0.002)}
    )
    assert result.site_metrics is None
    assert [group.rows for group in result.calibration] == approx([60] * 10, abs=4)
    answers = [
        own for _, asked, own in tap.heard if isinstance(asked, CountPredictions | SumRiskGroups)
    ]
    assert answers
    assert all(isinstance(answer, Masked) for answer in answers)
    assert result.sums < 60


def test_masked_sites_compare_risks_at_times(masked):
    model = fitted(
        "cox", {"formula": "Surv(days, died) ~ age + dose"}, {"home": patients(4)}, times=[50]
    )
    with pytest.raises(PolicyError, match="no event time may leave"):
        run(Wiretap(masked), model, times=[50])
    for name in NAMES:
        masked.rule(name, group=masked.keys, times="exact")
    result = run(Wiretap(masked), model, times=[50])
    expected = validated(model, TABLES, times=[50])
    assert result.metrics == approx(expected.metrics)
    assert result.risks["50"].observed_over_expected == approx(
        expected.risks["50"].observed_over_expected
    )


def test_a_masked_site_shows_its_own_scores_only_as_declared(masked, logistic):
    tap = Wiretap(masked, swapping(SumRiskGroups, lambda _: ScoreEachSite(0.0)))
    with pytest.raises(PolicyError, match="did not declare a comparison"):
        run(tap, logistic)


def test_masked_sites_show_their_own_scores_once_the_owners_agree(masked, logistic):
    with pytest.raises(ApprovalNeededError):
        run(Wiretap(masked), logistic, compare_sites=True)
    for folder in masked.folders.values():
        log = folder / policy_in_force(str(folder)).audit
        (request,) = waiting_requests(log)
        decide(log, request.id, "approved", "")
    result = run(Wiretap(masked), logistic, compare_sites=True)
    expected = validated(logistic, TABLES, compare_sites=True)
    assert result.site_metrics["west"] == approx(expected.site_metrics["west"])
    assert result.sums < 60


def test_a_fit_cannot_bring_a_model(unmasked, logistic):
    def as_a_fit(opening):
        return replace(
            opening, job=replace(opening.job, plan=replace(opening.job.plan, kind="fit"))
        )

    with pytest.raises(PolicyError, match="did not declare a model"):
        run(Wiretap(unmasked, swapping(OpenSites, as_a_fit)), logistic)


def test_a_validation_cannot_fit_the_features(unmasked, logistic):
    objective = Objective(None, ModelLayout.plain(len(logistic["features"]), intercept=True), 1.0)
    tap = Wiretap(unmasked, swapping(ApplyModel, lambda _: BeginInference(objective)))
    with pytest.raises(PolicyError, match="did not declare a fit"):
        run(tap, logistic)


def test_outcomes_leave_for_one_choice_of_groups(unmasked, logistic):
    tap = Wiretap(unmasked, swapping(ScoreEachSite, lambda _: SumRiskGroups(np.zeros(1))))
    with pytest.raises(PolicyError, match="too often"):
        run(tap, logistic)
    again = ApplyModel(np.ones((1, 1)), np.zeros(1), {}, {})
    with pytest.raises(MessageError, match="answered before"):
        run(Wiretap(unmasked, swapping(CountPredictions, lambda _: again)), logistic)


def test_no_edges_cut_off_single_rows(unmasked):
    model = fitted("logistic", {"formula": "ill ~ age"}, {"home": patients(4)})
    highest = np.sort(TABLES["north"]["age"])[-10:] * model["coefficients"] + model["intercept"]
    between = SumRiskGroups((highest[1:] + highest[:-1]) / 2)
    tap = Wiretap(unmasked, swapping(SumRiskGroups, lambda _: between))
    run(tap, model)
    rows = next(own for site, asked, own in tap.heard if isinstance(asked, SumRiskGroups)).sums[
        :, 0
    ]
    assert rows.sum() == 200
    assert rows[rows > 0].min() == 3


def test_groups_differ_by_whole_blocks_and_keep_ties_together():
    random = np.random.default_rng(0)
    for _ in range(200):
        scores = random.normal(size=random.integers(5, 40)).round(random.integers(3))
        edges = np.linspace(-5, 5, 4001)
        finest = groups_of(scores, edges, 5)
        assert np.unique(finest, return_counts=True)[1].min() >= 5
        assert len(set(zip(scores, finest, strict=True))) == len(set(scores))
        coarse = groups_of(scores, np.sort(random.choice(edges, 3)), 5)
        assert len(set(zip(finest, coarse, strict=True))) == len(set(finest))


def test_a_steep_model_is_refused(unmasked):
    model = fitted("poisson", {"formula": "visits ~ age"}, {"home": patients(4)})
    with pytest.raises(PolicyError, match="too_steep"):
        run(Wiretap(unmasked), model | {"coefficients": [3.0], "intercept": -250.0})


def test_a_predictor_that_marks_one_row_is_refused(unmasked):
    table = patients(0).with_columns(age=np.arange(200.0), dose=np.arange(200.0).clip(max=198))
    table.write_csv(unmasked.folders["north"] / "patients.csv")
    model = fitted("squared", {"formula": "outcome ~ age + dose"}, {"home": patients(4)})
    with pytest.raises(PolicyError, match="'linear predictor' sets too few rows apart"):
        run(Wiretap(unmasked), model | {"coefficients": [1.0, -1.0], "intercept": 0.0})
