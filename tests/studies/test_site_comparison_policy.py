"""A site's own figures leave only if the job has declared that, and under masks with consent."""

from dataclasses import replace

import numpy as np
import pytest

from dfal.driver.opening.waiting import ApprovalNeededError
from dfal_api.cli import main
from dfal_workers.errors import MessageError, PolicyError
from dfal_workers.protocol.setup import Fold
from dfal_workers.protocol.site_fits import ExpandOwnLoss
from dfal_workers.protocol.statistics import BeginInference
from tests.sites.hospitals import FEATURES, NAMES, Hospitals, study
from tests.sites.wiretap import Wiretap

COMPARISON = study("logistic", weight=0, inference="model", tests=True, compare_sites=True)


def test_masked_sites_ask_their_owners_and_hear_only_their_own_models(tmp_path):
    hospitals = Hospitals(tmp_path)
    control = {"job_id": "same", "waits_for_approval": False}
    with pytest.raises(ApprovalNeededError) as waiting:
        Wiretap(hospitals).solve(COMPARISON, **control)
    for awaited, folder in zip(waiting.value.wait.awaited, hospitals.folders.values(), strict=True):
        assert main(["policy", "approve", awaited.request, str(folder)]) == 0
    tap = Wiretap(hospitals)
    result = tap.solve(COMPARISON, **control)
    pooled = hospitals.pooled(COMPARISON)
    for name in FEATURES:
        for key in ("estimate", "standard_error", "q"):
            expected = pooled.site_comparison[name][key]
            assert result.site_comparison[name][key] == pytest.approx(expected)
        expected = pooled.inference.tests[name].model_dump()
        assert result.inference.tests[name].model_dump() == pytest.approx(expected)
    told = {
        (site, node)
        for site, message, _ in tap.heard
        if isinstance(message, ExpandOwnLoss)
        for node in message.models
    }
    assert told == {(name, node) for node, name in enumerate(NAMES)}


@pytest.mark.parametrize("masked", [True, False])
def test_a_site_refuses_a_comparison_that_was_not_declared(tmp_path, masked):
    def tamper(site, message, *inputs):
        if isinstance(message, BeginInference):
            models = {NAMES.index(site): np.zeros(5)}
            return (ExpandOwnLoss(message.objective, models, np.arange(5), np.eye(5), True, True),)
        return (message, *inputs)

    with pytest.raises(PolicyError, match="did not declare a comparison of sites"):
        Wiretap(Hospitals(tmp_path, masked), tamper).solve(COMPARISON | {"compare_sites": False})


def test_a_site_fits_all_its_rows_or_none(tmp_path):
    def tamper(site, message, *inputs):
        if isinstance(message, ExpandOwnLoss):
            message = replace(message, objective=replace(message.objective, fold=Fold(0, 5, 0)))
        return (message, *inputs)

    with pytest.raises(MessageError, match="must have all the rows"):
        Wiretap(Hospitals(tmp_path, masked=False), tamper).solve(COMPARISON)


def test_a_site_whose_own_fit_is_too_steep_is_left_out_by_name(tmp_path):
    hospitals = Hospitals(tmp_path, masked=False)

    def tamper(site, message, *inputs):
        if site == "west" and isinstance(message, ExpandOwnLoss) and message.models:
            message = replace(message, models={2: message.models[2] - [50, 0, 0, 0, 0]})
        return (message, *inputs)

    result = Wiretap(hospitals, tamper).solve(COMPARISON)
    assert result.status == "converged"
    assert "node 'west' for every term: its own fit is too steep" in result.warnings[-1]
    assert result.site_comparison["age"].q is not None
