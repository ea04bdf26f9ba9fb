"""No reply is mostly one row's figure, whichever model a driver picks."""

from dataclasses import replace

import numpy as np
import pytest

import dfal
from dfal_workers.protocol.coupled import Propose, SetVariables
from dfal_workers.protocol.loss import (
    BeginNewton,
    Checks,
    MeasureMargins,
    Models,
    Product,
    SumLoss,
)
from dfal_workers.protocol.orders import Rounds, SetStep, Update
from dfal_workers.protocol.rounds import Locate, StartMethod
from dfal_workers.protocol.setup import BeginFit, EvaluateIntercept, Fold, SumColumns
from dfal_workers.protocol.statistics import MeasureQuality, SumInfluence
from dfal_workers.site import statistics
from dfal_workers.site.policy import watch
from tests.policy import steep
from tests.policy.clinic import MEASUREMENTS, Clinic, job
from tests.policy.steep import ENTRIES, expanding, job_for, points, posed_host, steep_models
from tests.policy.test_host import replayed
from tests.sites.hospitals import Hospitals, study
from tests.sites.wiretap import Wiretap
from tests.solver.spying import Spy

TOO_STEEP = r"node 'north'.*rule 'too_steep'"
GENTLE = np.array([0.01, 0, 0, 0.5])


@pytest.fixture
def clinic(tmp_path):
    return Clinic(tmp_path, steep.table())


def pinned(model):
    pairs = zip(MEASUREMENTS, model, strict=True)
    return [{"type": "box", "features": [name], "lower": at, "upper": at} for name, at in pairs]


def checking(origins, models=None, returned=None, left_out=-1):
    models, returned = (
        None if m is None else Models(None, np.array(m)) for m in (models, returned)
    )
    reported = [] if returned is None else list(range(len(origins)))
    at = points(origins, left_out)
    return SumLoss(None, Checks(at, models, None, None, reported, returned, left_out >= 0), [])


@pytest.mark.parametrize("model", [[1, 0, 0], [1, 0.01, 0], [1, 0, 0.01]])
def test_a_box_cannot_pin_a_job_at_the_oldest_patient(clinic, model):
    """The intercepts of these three jobs would differ by that patient's dose and pressure."""
    with pytest.raises(dfal.InputError, match=TOO_STEEP):
        clinic.solve(job_for("poisson", {"penalties": [], "constraints": pinned(model)}))
    refused = [line for line in clinic.log() if line["event"] == "refused"]
    assert refused[-1]["rule"] == "too_steep"


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
def test_an_offset_does_not_give_a_columns_extreme(clinic, loss):
    with pytest.raises(dfal.InputError, match=TOO_STEEP):
        clinic.solve(job_for(loss, offset="pressure", features=["dose"]))


def test_thousands_of_steep_models_give_no_row(clinic):
    host = posed_host(clinic, "poisson")
    models = steep_models(clinic, 8000, 300)
    with pytest.raises(dfal.InputError, match=r"node 'north'.*rule 'models'"):
        host.handle(expanding(models))
    sums = host.handle(expanding(models[:300])).expansions
    assert all(np.isposinf(each).all() for each in (sums.losses, sums.gradients, sums.hessians))


def test_a_job_has_only_so_many_models(clinic, monkeypatch):
    host = posed_host(clinic, "poisson")
    monkeypatch.setattr(watch, "MOST_MODELS_IN_A_JOB", 15)
    host.handle(expanding([GENTLE] * 10))
    host.handle(BeginNewton(steep.plain_layout(), None))
    with pytest.raises(dfal.InputError, match="rule 'models'"):
        host.handle(expanding([GENTLE] * 10))


@pytest.mark.parametrize("loss", ["poisson", "tweedie", "gamma", "logistic"])
def test_no_hessian_that_leaves_is_mostly_one_row(clinic, loss):
    """At every steepness, the rows' mean by their curvatures stays away from each far row."""
    host = posed_host(clinic, loss)
    models = np.vstack([steep_models(clinic, 15, each) for each in (0.1, 1, 2, 4, 8, 30, 1000)])
    sums = host.handle(expanding(models, thorough=True)).expansions
    given = np.isfinite(sums.losses)
    assert given[:15].all() and not given[-30:].any()
    last_rows = sums.hessians.reshape(-1, 4, 4)[given, -1]
    X = steep.features(clinic)
    far = X[np.linalg.norm((X - X.mean(axis=0)) / X.std(axis=0), axis=1) > 2.5]
    means = last_rows[:, :3] / last_rows[:, 3:]
    assert np.linalg.norm((means[:, None] - far) / X.std(axis=0), axis=2).min() > 0.1


@pytest.mark.parametrize("loss", ["cox", "huber", "fair"])
def test_other_losses_withhold_steep_models_too(clinic, loss):
    host = posed_host(clinic, loss)
    models = steep_models(clinic, 20, 300)
    X = steep.features(clinic)
    # A robust loss curves only at the rows that a model passes through.
    models[:, -1] += clinic.table["outcome"].to_numpy()[(X @ models[:, :3].T).argmax(axis=0)]
    assert np.isposinf(host.handle(expanding(models)).expansions.hessians).all()


def test_one_class_of_several_cannot_be_steep(clinic):
    host = posed_host(clinic, "multinomial")
    model = np.zeros(12)
    model[[6, 7, 8, 11]] = steep_models(clinic, 1, 15)[0] - [0, 0, 0, 10]
    assert np.isposinf(host.handle(expanding([model])).expansions.gradients).all()


def test_a_direction_that_separates_the_classes_does_not_give_the_nearest_row(clinic):
    host = posed_host(clinic, "logistic", target="old")
    ages = steep.features(clinic)[:, 0]
    edge = ages[ages > 60].min()
    model = 1000 * np.array([1, 0, 0, -edge])
    assert np.isposinf(host.handle(expanding([model])).expansions.gradients).all()


@pytest.mark.parametrize("options", [{}, {"thorough": True}, {"basis": np.eye(4)}])
def test_only_the_steep_model_is_withheld_and_the_reply_keeps_its_shape(clinic, options):
    host = posed_host(clinic, "poisson")
    (wild,) = steep_models(clinic, 1, 30)
    plain = host.handle(expanding([GENTLE] * 3, **options)).expansions
    mixed = host.handle(expanding([GENTLE, wild, GENTLE], **options)).expansions
    for usual, found in zip(vars(plain).values(), vars(mixed).values(), strict=True):
        assert np.shape(usual) == np.shape(found)
        if usual is not None:
            np.testing.assert_allclose(found.reshape(3, -1)[::2], usual.reshape(3, -1)[::2])
            assert np.isposinf(found.reshape(3, -1)[1]).all()


@pytest.mark.parametrize("place", ["origins", "models", "returned"])
def test_a_check_is_withheld_for_any_of_its_models(clinic, place):
    host = posed_host(clinic, "poisson")
    asked = dict.fromkeys(["origins", "models", "returned"], [GENTLE] * 2)
    asked[place] = [GENTLE, steep_models(clinic, 1, 30)[0]]
    sums = host.handle(checking(**asked)).checks
    for name in ("losses", "gaps", "gradients", "absolute_slopes", "halved", "verifications"):
        gentle, wild = getattr(sums, name)
        assert np.isfinite(gentle).all() and np.isposinf(wild).all()


def test_a_held_out_score_is_not_one_rows(tmp_path):
    """The model is gentle on the training rows, since one held-out row lies far from them."""
    rows = steep.table()
    rows[0, "dose"] = 100.0
    keys = {"cross_validation": {"folds": 2}, "path": {"weights": [1e3]}}
    host = posed_host(Clinic(tmp_path, rows), "poisson", Fold(0, 2, None), keys)
    model = [0, 0.2, 0, 0]
    scored = [checking([model], left_out=fold).checks for fold in (0, 1)]
    unscored = [replace(each, score_held_out=False) for each in scored]
    losses = [host.handle(SumLoss(None, each, [])).checks.losses[0] for each in unscored]
    assert np.isfinite(losses).sum() == 1
    for each in scored:
        assert np.isposinf(host.handle(SumLoss(None, each, [])).checks.held_out[0]).all()


def test_products_with_a_steep_hessian_are_withheld_for_as_long_as_it_is_kept(clinic):
    host = posed_host(clinic, "poisson")
    wild = points(steep_models(clinic, 1, 30))
    filling = [Product(0, None, wild, ENTRIES), Product(1, None, points([GENTLE]), ENTRIES)]
    for products in (filling, [Product(0, np.ones(4)), Product(1, np.ones(4))]):
        sums = host.handle(SumLoss(None, None, products))
        assert np.isposinf([*sums.products[:4], sums.curvatures[0]]).all()
        assert np.isfinite([*sums.products[4:], sums.curvatures[1]]).all()
    refilled = host.handle(SumLoss(None, None, [replace(filling[1], slot=0)]))
    assert np.isfinite(refilled.products).all()


def test_a_layout_cannot_hide_a_steep_model(clinic):
    host = posed_host(clinic, "poisson")
    host.handle(BeginNewton(replace(steep.plain_layout(), units=np.full(3, 1e6)), None))
    (model,) = steep_models(clinic, 1, 30)
    model[-1] = 0
    sums = host.handle(expanding([model])).expansions
    assert sums.hessians[-1] == pytest.approx(150, rel=0.01)


def test_rows_of_the_jobs_own_do_not_pad_a_table(clinic):
    spec = job_for("poisson")
    X = steep.features(clinic)
    own = {"columns": MEASUREMENTS, "X": X[[X[:, 0].argmax()] * 50].tolist(), "y": [1] * 50}
    spec["nodes"].insert(0, {"name": "own", "data": own})
    host, _ = replayed(clinic, spec, SumColumns)
    host.handle(BeginNewton(steep.plain_layout(), None))
    model = 5 * np.array([1, 0, 0, -X[:, 0].max()])
    assert np.isposinf(host.handle(expanding([model])).expansions.losses).all()


def test_the_sums_on_a_fitted_model_are_withheld(clinic):
    host = posed_host(clinic, "poisson", keys={"penalties": [], "inference": "robust"})
    (wild,) = steep_models(clinic, 1, 30)
    quality = host.handle(MeasureQuality([(wild[None, :3], wild[3:])], None, 0.0, {}, None))
    assert np.isposinf(quality.sites[0]).all()
    sums = host.handle(SumInfluence(points([wild]), ENTRIES, np.eye(4), False))
    assert np.isposinf([sums.pearson, sums.squared_residuals, *sums.score_squares.ravel()]).all()


def test_the_empty_model_is_withheld_under_a_steep_offset(clinic):
    spy = Spy()
    with pytest.raises(dfal.InputError, match=TOO_STEEP):
        clinic.solve(job_for("poisson", offset="pressure", features=["dose"]), spy)
    (terms,) = (got[0] for _, asked, _, got in spy.calls if isinstance(asked, EvaluateIntercept))
    assert np.isposinf(list(vars(terms).values())).all()


def test_margins_are_not_the_furthest_rows(tmp_path):
    rows = steep.table()
    rows[0, "dose"] = 1000.0
    host = posed_host(Clinic(tmp_path, rows), "poisson")
    assert max(vars(host.handle(MeasureMargins(np.array([0.0, 1, 0, 0])))).values()) <= 512


def test_a_local_step_cannot_start_at_a_steep_model(clinic):
    host, asked = replayed(clinic, job_for("poisson", {"solver": {"method": "admm"}}), BeginFit)
    with pytest.raises(dfal.InputError, match=TOO_STEEP):
        host.handle(replace(asked, steps=replace(asked.steps, start=np.array([5.0, 0, 0, 0]))))


@pytest.mark.parametrize("asking", [Rounds([SetStep(1.0, 0.5), Update()]), Locate(with_cost=True)])
def test_a_gradient_or_a_cost_at_a_steep_iterate_is_refused(clinic, asking):
    spec = job_for("logistic", {"solver": {"method": "nids", "max_rounds": 2}})
    host, asked = replayed(clinic, spec, StartMethod)
    host.handle(replace(asked, estimates=np.array([500.0, 0, 0, 0])))
    with pytest.raises(dfal.InputError, match=TOO_STEEP):
        host.handle(asking)


@pytest.mark.parametrize("solver", [{"method": "edge-admm"}, {"method": "dfal", "share": "scales"}])
@pytest.mark.parametrize("loss", ["poisson", "cox"])
def test_a_job_by_rounds_cannot_be_pinned_either(clinic, loss, solver):
    keys = {"penalties": [], "constraints": pinned([1, 0, 0]), "solver": solver}
    with pytest.raises(dfal.InputError, match=TOO_STEEP):
        clinic.solve(job_for(loss, keys))


def test_a_coupled_problem_cannot_propose_a_steep_model(clinic):
    spec = job("logistic", {"penalties": [], "solver": {"max_rounds": 5}}, target="ill")
    spec["nodes"][0]["block"] = [[1, 1, 1]]
    spec["intercept"] = False
    spec["coupling"] = {"cone": "zero", "offset": [0]}
    host, asked = replayed(clinic, spec, Propose)
    host.handle(SetVariables({0: np.array([100.0, 0, -50])}))
    with pytest.raises(dfal.InputError, match=TOO_STEEP):
        host.handle(asked)


def test_a_site_in_a_group_refuses_by_name_too(tmp_path):
    spec = study("poisson", data={"offset": "pressure", "features": ["dose"]})
    with pytest.raises(dfal.InputError, match=TOO_STEEP):
        Wiretap(Hospitals(tmp_path)).solve(spec)


def test_scores_that_are_withheld_leave_a_warning(clinic, monkeypatch):
    monkeypatch.setattr(statistics, "_is_score_too_steep", lambda *_: True)
    result = clinic.solve(job_for("logistic"))
    assert result.status == "converged" and result.metrics is None
    assert any("node 'north' withholds the scores" in each for each in result.warnings)
