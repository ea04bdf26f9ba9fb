"""A site refuses messages that contradict what the job declared, and goes on serving."""

from dataclasses import replace

import numpy as np
import pytest

import dfal
from dfal_workers.model.penalties.l1 import L1
from dfal_workers.model.penalties.ridge import Ridge
from dfal_workers.model.terms import Box, Cone, Weighted
from dfal_workers.protocol.coupled import EncodeOwn
from dfal_workers.protocol.loss import BeginNewton
from dfal_workers.protocol.reading import Describe, Encode, OpenSites
from dfal_workers.protocol.setup import (
    BeginFit,
    EvaluateIntercept,
    Fold,
    SetSharedTerms,
    SumColumns,
)
from dfal_workers.protocol.statistics import BeginInference, MeasureQuality, SumInfluence
from tests.policy.clinic import job
from tests.policy.test_host import replayed

BY_ROUNDS = {"solver": {"method": "edge-admm", "max_rounds": 3}, "standardize": True}
BOX = {"type": "box", "lower": [0, None], "upper": 2, "features": ["Dose", 0]}
CONE = {"type": "cone", "cone": "zero", "matrix": [[1, 0, 2]], "offset": [1]}


def assert_refused(host, messages, rule="request"):
    for message in messages:
        with pytest.raises(dfal.InputError, match=f"node 'north'.*'{rule}': the job did not decl"):
            host.handle(message)


def test_other_terms_are_refused(clinic):
    host, begin = replayed(clinic, job(keys=BY_ROUNDS | {"constraints": [BOX, CONE]}), BeginFit)
    lasso, box, cone, _ = begin.shared_terms
    others = [
        replace(lasso, weight=1e6),
        Weighted(Ridge(), lasso.index, lasso.weight),
        replace(box, lower=box.upper),
        replace(box, index=np.array([1, 2])),
        Box(np.array([3]), np.ones(1), np.ones(1)),
        replace(cone, offset=50 * cone.offset),
        replace(cone, matrix=cone.matrix * [1, 2]),
        Cone("nonnegative", cone.index, cone.matrix, cone.offset),
    ]
    assert_refused(host, (replace(begin, shared_terms=[term]) for term in others))
    own = Weighted(L1(), lasso.index, lasso.weight), box, Box.at_zero(box.index)
    assert_refused(host, (replace(begin, own_terms={0: [term]}) for term in own))
    host.handle(begin)
    assert_refused(host, (SetSharedTerms([term]) for term in others))
    host.handle(SetSharedTerms(begin.shared_terms))
    assert clinic.log()[-1]["rule"] == "request"


@pytest.mark.parametrize("declared", [{}, {"cross_validation": {"folds": 5}, "path": {"count": 2}}])
def test_other_folds_are_refused(clinic, declared):
    host, begin = replayed(clinic, job(keys=BY_ROUNDS | declared), BeginFit)
    for fold in (Fold(0, 2, None), Fold(0, None, None)):
        objective = replace(begin.objective, fold=fold)
        messages = [
            SumColumns([None, fold]),
            EvaluateIntercept([fold], 0.0, np.zeros(1)),
            replace(begin, objective=objective),
            BeginNewton(objective.layout, fold),
            BeginInference(objective),
            MeasureQuality([(np.zeros((1, 3)), np.zeros(1))] * 2, fold, 0.0, {}, None),
        ]
        assert_refused(host, messages, "folds")


def test_other_kinds_of_fit_are_refused_and_a_check_gets_only_a_survey(clinic):
    _, opening = replayed(clinic, job(), OpenSites)
    _, influence = replayed(clinic, job(keys={"penalties": [], "inference": "model"}), SumInfluence)
    host, encode = replayed(clinic, job(), Encode)
    assert_refused(host, [replace(encode, own_intercepts=True), EncodeOwn({0: 3})])
    host.handle(replace(opening, job=replace(opening.job, checking=True)))
    assert host.handle(Describe()).rows == 150
    assert_refused(host, [encode])
    assert_refused(replayed(clinic, job(), MeasureQuality)[0], [influence])


def test_a_site_sees_an_offset_that_the_driver_does_not_declare(clinic):
    host, opening = replayed(clinic, job(offset="survey_weight"), OpenSites)
    clinic.rule(steering="never")
    silent = replace(opening.job, plan=replace(opening.job.plan, offset=False))
    with pytest.raises(dfal.InputError, match="rule 'steering'"):
        host.handle(replace(opening, job=silent))


@pytest.mark.parametrize(
    "keys",
    [
        {"penalties": [{"type": kind, "weight": 0.1} for kind in ("group", "l2", "linf", "ridge")]},
        {"constraints": [{"type": "box", "lower": 0, "features": ["ward", "age"]}]},
        {"constraints": [BOX], "path": {"count": 2}, "cross_validation": {"folds": "sites"}},
        {"intercept": "per-site"},
    ],
)
def test_an_honest_job_conforms(clinic, keys):
    spec = job(keys=BY_ROUNDS | keys, features=["age", "dose", "ward"], categorical=["ward"])
    own = {"penalties": [{"type": "l1", "weight": 1}], "constraints": [BOX]}
    spec["nodes"].append(spec["nodes"][0] | {"name": "south"} | ({} if "path" in keys else own))
    assert clinic.solve(spec).features[:2] == ["age", "dose"]


def test_an_honest_coupled_job_conforms_and_is_steering(clinic):
    own = {"block": [[1, 1, 1]], "constraints": [BOX], "penalties": [{"type": "l1", "weight": 1}]}
    spec = job(keys={"coupling": {"cone": "zero", "offset": [1]}, "intercept": False})
    spec |= {"nodes": [spec["nodes"][0] | own], "penalties": [], "solver": {"max_rounds": 3}}
    assert clinic.solve(spec).node_coefficients
    clinic.rule(steering="never")
    assert "rule 'steering'" in clinic.refusal(spec)
