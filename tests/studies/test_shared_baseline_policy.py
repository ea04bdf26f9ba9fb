"""A shared baseline at sites with policies, whose sums leave masked."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import dfal
from dfal.driver.opening.waiting import ApprovalNeededError
from dfal_workers.errors import InputError
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.masking import Masked
from dfal_workers.protocol.setup import Fold, Objective
from dfal_workers.protocol.shared_baseline import RiskGrid, RiskQuery, SumRisks, SumSlopes
from dfal_workers.protocol.statistics import MeasureQuality
from dfal_workers.site.policy.approval import decide, waiting_requests
from tests.sites.hospitals import NAMES, Hospitals, patients, study
from tests.sites.wiretap import Wiretap

SPEC = study("cox", weight=0, baseline="shared", inference="robust", times=[30])
CONTROL = {"job_id": "same", "waits_for_approval": False}


def approved(root, times="exact", masked=False, spec=SPEC):
    """The sites, and the reasons that their owners were given."""
    hospitals = Hospitals(root, masked, count=100)
    for name in NAMES:
        hospitals.rule(name, times=times, **({"group": hospitals.keys} if masked else {}))
    with pytest.raises(ApprovalNeededError):
        Wiretap(hospitals).solve(spec, **CONTROL)
    reasons = set()
    for folder in hospitals.folders.values():
        log = folder / "dfal-audit.jsonl"
        (request,) = waiting_requests(log)
        reasons.update(request.reasons)
        decide(log, request.id, "approved", "")
    return hospitals, reasons


@pytest.fixture(scope="module")
def hospitals(tmp_path_factory):
    return approved(tmp_path_factory.mktemp("sites"))[0]


def changing(kind, change):
    return lambda site, message, *inputs: (
        change(message) if isinstance(message, kind) else message,
        *inputs,
    )


def in_queries(**fields):
    def change(asked):
        return replace(asked, queries=[replace(query, **fields) for query in asked.queries])

    return change


def test_owners_are_told_of_single_rows_and_then_masked_sites_give_the_pooled_fit(tmp_path):
    hospitals, (reason,) = approved(tmp_path, times=10, masked=True)
    assert "can be one row's values, even under masks" in reason
    tap = Wiretap(hospitals)
    result = tap.solve(SPEC, **CONTROL)
    rows = pl.concat(patients(seed, 100) for seed in range(3)).drop("lab")
    rows = rows.with_columns(days=(pl.col("days") / 10).ceil() * 10)
    one_site = [{"name": "all", "data": {"X": rows.rows(), "columns": rows.columns}}]
    expected = dfal.solve(SPEC | {"nodes": one_site, "baseline": "per-site"})
    assert result.status == "converged" and result.sums < 60
    for name, term in expected.inference.terms.items():
        assert result.inference.terms[name].estimate == pytest.approx(term.estimate, rel=1e-6)
        assert result.inference.terms[name].standard_error == pytest.approx(term.standard_error)
    hazard = expected.baseline.curves[0].cumulative_hazard
    assert result.baseline.curves[0].cumulative_hazard == pytest.approx(hazard)
    replies = [reply for _, asked, reply in tap.heard if isinstance(asked, SumRisks | SumSlopes)]
    assert {type(reply) for reply in replies} == {Masked}


def test_a_site_that_releases_no_times_refuses(tmp_path):
    hospitals = Hospitals(tmp_path, masked=False)
    hospitals.rule("north", times="never")
    with pytest.raises(InputError, match="no event time may leave"):
        Wiretap(hospitals).solve(SPEC, **CONTROL)


def test_a_job_with_the_sites_own_baselines_gets_no_risk_sets(hospitals):
    objective = Objective(None, ModelLayout.plain(4, intercept=False), 1.0)
    grid = RiskGrid(np.array([30.0]), 1, np.array([0]), 0.0)
    asked = SumRisks(grid, [RiskQuery(objective, np.zeros(5), np.arange(4))])
    with pytest.raises(InputError, match="did not declare a shared baseline"):
        Wiretap(hospitals, changing(MeasureQuality, lambda _: asked)).solve(study("cox"))


def test_a_fold_must_be_declared(hospitals):
    objective = Objective(Fold(0, 2, 0), ModelLayout.plain(4, intercept=False), 1.0)
    with pytest.raises(InputError, match="did not declare these folds"):
        Wiretap(hospitals, changing(SumRisks, in_queries(objective=objective))).solve(
            SPEC, **CONTROL
        )


def test_a_steep_model_gets_no_sums(hospitals):
    tap = Wiretap(hospitals, changing(SumRisks, in_queries(z=np.array([30.0, 0, 0, 0, 0]))))
    with pytest.raises(InputError, match="too steep"):
        tap.solve(SPEC, **CONTROL)
    replies = [reply for _, asked, reply in tap.heard if isinstance(asked, SumRisks)]
    assert replies and all(np.isinf(reply.moments).all() for reply in replies)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        (SumRisks, lambda a: replace(a, grid=replace(a.grid, cells=a.grid.cells + 1)), "cells"),
        (SumRisks, in_queries(is_step=True), "one direction"),
        (SumSlopes, in_queries(hazards=np.zeros((2, 1))), "hazards"),
    ],
)
def test_a_malformed_request_is_refused(hospitals, kind, change, message):
    with pytest.raises(InputError, match=message):
        Wiretap(hospitals, changing(kind, change)).solve(SPEC, **CONTROL)
