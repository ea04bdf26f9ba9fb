"""The method `newton`: right answers in few sums, for one fit and for all folds at once."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

import dfal
from dfal.driver.control import Checkpoint
from dfal.driver.newton import descent, working_set
from dfal_workers.protocol.loss import SumLoss
from dfal_workers.site import loss as handlers
from tests.solver.reference import Pooled, assert_optimal, make_spec
from tests.solver.spying import Spy, run_spec
from tests.solver.test_running import after, suspended

LOSSES = ["squared", "huber", "logistic"]
L1, RIDGE = {"type": "l1", "weight": 0.02}, {"type": "ridge", "weight": 0.05}
GROUPS = {"type": "group", "weight": 0.05, "groups": np.arange(40).reshape(8, 5).tolist()}
TERMS = {
    "lasso": {"penalties": [L1]},
    "elastic net": {"penalties": [L1, RIDGE]},
    "sparse groups": {"penalties": [L1, GROUPS]},
    "some unpenalised": {"penalties": [L1 | {"features": list(range(3, 40))}]},
    "box": {"penalties": [L1], "constraints": [{"type": "box", "lower": 0, "upper": 0.2}]},
}


def assert_proven_by_newton(spec, result):
    assert_optimal(spec, result)
    assert (result.method, result.choices.get("handed_over")) == ("newton", None)
    assert result.objective - Pooled(spec).optimum * (1 + 1e-8) <= result.gap
    assert result.gap <= 1e-6 * result.objective


def validated(loss="logistic", **solver):
    keys = {"path": {"count": 12}, "cross_validation": {"folds": 3}, "solver": solver}
    return make_spec(3, loss=loss, standardize=True, **keys)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_fit_is_proven_in_a_few_rounds(loss, terms, storage):
    spec = make_spec(1, rows=40, features=40, loss=loss, standardize=True, **TERMS[terms])
    for node in spec["nodes"]:
        node["data"]["X"] = storage(node["data"]["X"])
    result = dfal.solve(spec)
    assert_proven_by_newton(spec, result)
    assert result.rounds <= (35 if loss == "huber" else 15)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_support_too_large_for_a_block_goes_by_products(loss, terms, monkeypatch):
    monkeypatch.setattr(working_set, "LARGEST_BLOCK", 5)
    spec, spy = make_spec(2, rows=60, features=40, loss=loss, **TERMS[terms]), Spy()
    assert_proven_by_newton(spec, run_spec(spec, spy)[0])
    assert any(asked.products for asked in spy.sent(SumLoss))


def test_wide_data_sends_only_a_working_set():
    spec = make_spec(3, rows=15, features=600, loss="logistic", standardize=True)
    spy = Spy()
    assert_proven_by_newton(spec, run_spec(spec, spy)[0])
    probes = [asked.expansions for asked in spy.sent(SumLoss) if asked.expansions]
    assert max(len(block) for each in probes for block in each.blocks) < 120


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("in_order", [False, True])
def test_tall_data_rehearses_on_a_few_rows_even_if_they_mislead(in_order, storage, monkeypatch):
    monkeypatch.setattr(working_set, "_ROWS_PER_ENTRY", 3)
    monkeypatch.setattr(working_set, "_ROWS_PER_FEATURE", 10)
    spec, spy = make_spec(4, nodes=1, rows=1200, loss="logistic", penalties=[]), Spy()
    data = spec["nodes"][0]["data"]
    order = np.argsort(data["y"]) if in_order else np.arange(1200)
    data |= {"X": storage(data["X"][order]), "y": data["y"][order]}
    assert_proven_by_newton(spec, run_spec(spec, spy)[0])
    thinnings = [asked.expansions.thinning for asked in spy.sent(SumLoss) if asked.expansions]
    assert thinnings[0] > 1 == thinnings[-1]


def test_tall_data_samples_its_first_hessians_but_not_its_last(monkeypatch):
    monkeypatch.setattr(working_set, "_ROWS_PER_ENTRY", 5)
    spec, spy = make_spec(4, rows=400, loss="logistic"), Spy()
    assert_proven_by_newton(spec, run_spec(spec, spy)[0])
    strides = [asked.expansions.strides[0] for asked in spy.sent(SumLoss) if asked.expansions]
    assert strides[0] > 1 == strides[-1]


def test_nodes_with_their_own_losses_weights_and_terms():
    spec = make_spec(5, nodes=4)
    spec["nodes"][1] |= {"loss": {"type": "huber", "delta": 0.5}, "penalties": [RIDGE]}
    spec["nodes"][2]["loss"] = {"type": "huber", "delta": 2.0}
    spec["nodes"][3]["data"]["w"] = np.arange(25) % 3
    assert_proven_by_newton(spec, dfal.solve(spec))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"penalties": [{"type": "nuclear", "weight": 0.1, "shape": [2, 3]}]}, "these penalties"),
        ({"constraints": [{"type": "cone", "cone": "zero", "matrix": [[1] * 6]}]}, "a cone"),
    ],
)
def test_what_it_cannot_take_is_refused_and_the_advice_works(keys, words):
    spec = make_spec(**keys)
    with pytest.raises(dfal.InputError, match=f"'newton' cannot take {words}.*'dfal' and 'auto'"):
        dfal.solve(spec, method="newton")
    for method in ("dfal", "auto"):
        assert_optimal(spec, dfal.solve(spec, method=method))


def test_no_hessian_is_sent_when_only_scales_are_shared():
    spec = make_spec(solver={"share": "scales"})
    assert dfal.solve(spec).method == "edge-admm"
    with pytest.raises(dfal.InputError, match="share"):
        dfal.solve(spec, method="newton")


@pytest.mark.parametrize("path", [False, True])
def test_a_fit_that_it_cannot_prove_goes_to_the_nodes(path, monkeypatch):
    spec = validated() if path else make_spec(3, loss="logistic")
    proven = dfal.solve(spec)
    monkeypatch.setattr(descent, "_MOST_STEPS", 1)
    result = dfal.solve(spec)
    assert (result.status, result.choices["handed_over"] > 0) == ("converged", True)
    assert result.objective == pytest.approx(proven.objective, rel=2e-6)


@pytest.mark.parametrize(
    ("load", "loss", "most"), [(load_breast_cancer, "logistic", 120), (load_diabetes, "squared", 6)]
)
def test_default_cross_validation_takes_few_rounds(load, loss, most):
    X, y = load(return_X_y=True)
    spec = {"data": {"X": X, "y": y, "split": {"parts": 4}}, "loss": {"type": loss}}
    result = dfal.solve(spec | {"penalties": [L1], "standardize": True, "cross_validation": {}})
    assert (result.status, len(result.path)) == ("converged", 50)
    assert all(point.gap <= 1e-6 * point.objective for point in result.path)
    assert result.rounds <= most
    assert result.rounds < result.sums <= result.rounds + 20


def test_folds_in_step_match_scikit_learn():
    spec = make_spec(6, nodes=4, path={"count": 10}, cross_validation={"folds": "sites"})
    result = dfal.solve(spec)
    X, y = (np.concatenate([node["data"][key] for node in spec["nodes"]]) for key in "Xy")
    theirs = LassoCV(alphas=result.validation.weights, cv=KFold(4), tol=1e-12, max_iter=10**6)
    theirs.fit(X, y)
    assert result.validation.mean == pytest.approx(theirs.mse_path_.mean(axis=1) / 2, rel=1e-7)
    assert result.validation.best_weight == theirs.alpha_


@pytest.mark.parametrize("stack", [0, 10**6])
@pytest.mark.parametrize("loss", LOSSES)
def test_folds_in_step_match_folds_one_by_one(loss, stack, monkeypatch):
    monkeypatch.setattr(handlers, "_SMALL_STACK", stack)
    together = dfal.solve(validated(loss, tolerance=1e-10)).validation
    apart = dfal.solve(validated(loss, tolerance=1e-10, method="edge-admm")).validation
    assert together.weights == pytest.approx(apart.weights, rel=1e-5)
    for name, scores in apart.by_site.items():
        assert together.by_site[name] == pytest.approx(scores, rel=1e-4)


@pytest.mark.parametrize("method", ["newton", "edge-admm"])
def test_progress_is_one_fraction_with_the_time_left(method):
    events = []
    dfal.solve(validated(method=method), on_progress=events.append)
    fractions = [event.fraction for event in events if event.fraction is not None]
    assert fractions == sorted(fractions) and fractions[0] < 0.2
    assert (events[-1].fraction, events[-1].seconds_left) == (1, 0)
    assert any(event.seconds_left for event in events)


def test_a_cancelled_cross_validation_chooses_nothing():
    result, _ = run_spec(validated(), should_cancel=after(12))
    assert (result.status, result.gap, result.validation) == ("cancelled", None, None)
    assert "before it could choose a weight" in result.warnings[0]


def test_a_cancelled_fit_keeps_its_model_so_far():
    spec = make_spec(loss="logistic")
    result, _ = run_spec(spec, should_cancel=after(2))
    assert result.status == "cancelled" and any(result.coefficients)
    assert result.objective == pytest.approx(Pooled(spec).judge(result)[0], rel=1e-9)


@pytest.mark.parametrize("lost", [range(3, 40, 9), range(20, 90, 23)])
@pytest.mark.parametrize("spec", [make_spec(3, loss="logistic"), validated()])
def test_lost_hosts_cost_only_the_work_since_the_checkpoint(spec, lost):
    spec = spec | {"solver": {"actors": 2}}
    saving = {"on_checkpoint": lambda _: None, "checkpoint_seconds": 0}
    result, events = run_spec(spec, Spy(lose_at=set(lost)), **saving)
    assert any(name == "notice" and payload["kind"] == "rollback" for name, payload in events)
    whole = dfal.solve(spec)
    assert (result.status, result.weight) == ("converged", whole.weight)
    assert result.objective == pytest.approx(whole.objective, rel=2e-6)


@pytest.mark.parametrize("calls", [20, 150])
@pytest.mark.parametrize("method", ["newton", "edge-admm"])
def test_a_path_checkpoint_of_format_1_resumes(method, calls):
    checkpoint = suspended(validated(method="edge-admm"), calls)
    facts, arrays = checkpoint.facts | {"format": 1}, dict(checkpoint.arrays)
    facts["path"]["done"] = int(arrays.pop("solved").sum())
    del facts["counters"]["sums"]
    assert 0 < facts["path"]["done"] < 48
    resumed, _ = run_spec(validated(method=method), resume=Checkpoint(facts, arrays))
    whole = dfal.solve(validated())
    assert [p.objective for p in resumed.path] == pytest.approx(
        [p.objective for p in whole.path], rel=2e-6
    )
    assert resumed.validation.mean == pytest.approx(whole.validation.mean, rel=2e-3)


def test_every_method_counts_its_sums():
    for method in ("newton", "dfal", "nids"):
        spy = Spy()
        result, _ = run_spec(make_spec(solver={"method": method}), spy)
        assert 0 < result.sums <= len(spy.calls)


def test_folds_go_in_step_on_ray(ray_backend):
    remote, _ = run_spec(validated(actors="per-node"), ray_backend)
    local, _ = run_spec(validated())
    assert (remote.method, remote.rounds, remote.sums) == ("newton", local.rounds, local.sums)
    assert remote.validation.mean == pytest.approx(local.validation.mean, rel=1e-8)
