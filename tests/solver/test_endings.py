"""A result says why the run ended, and all that the run knew."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import PoissonRegressor

import dfal
from tests.solver.reference import assert_optimal, make_spec
from tests.solver.spying import run_spec
from tests.solver.test_answers import BY_ROUNDS
from tests.solver.test_awkward_data import normal, split_spec


def overlapping_classes():
    X = normal(90, 3)
    return X, np.where(X[:, 0] + 2 * normal(90, seed=1) > 0, 1.0, -1.0)


@pytest.mark.parametrize("method", ["auto", "edge-admm", "dfal", "nids"])
@pytest.mark.parametrize("share", ["covariance", "scales"])
def test_quasi_separation_names_the_column_early(method, share):
    X, y = overlapping_classes()
    X[:, 2] = (y > 0) & (np.arange(90) % 9 == 0)
    spec = split_spec(X, y, "logistic", solver={"method": method, "share": share})
    result = dfal.solve(spec)
    assert (result.status, result.gap) == ("no_optimum", None)
    assert result.rounds < 200
    assert "column '3' separates" in result.warnings[-1]
    assert not any("max_rounds" in warning for warning in result.warnings)
    spec["penalties"] = [{"type": "ridge", "weight": 0.01}]
    assert_optimal(spec, dfal.solve(spec))


def test_one_overlapping_row_is_enough_for_an_optimum():
    X, y = overlapping_classes()
    X[:, 2] = (y > 0) & (np.arange(90) % 9 == 0)
    X[np.argmin(y), 2] = 1
    spec = split_spec(X, y, "logistic")
    assert_optimal(spec, dfal.solve(spec))


def test_a_fold_with_one_class_names_its_node_and_folds_that_work():
    X, y = overlapping_classes()
    y[:60] = -1
    penalties, path = [{"type": "l1", "weight": 1}], {"count": 3}
    spec = split_spec(X, y, "logistic", penalties=penalties, path=path)
    with pytest.raises(dfal.InputError, match=r"node 'site2'; set cross_validation.folds to 5"):
        dfal.solve(spec | {"cross_validation": {"folds": "sites"}})
    assert dfal.solve(spec | {"cross_validation": {"folds": 5}}).status == "converged"


def test_a_path_keeps_the_missing_bound_and_the_violation():
    cone = {"type": "cone", "cone": "zero", "matrix": [[1] * 6], "offset": [1]}
    spec = make_spec(5, path={"weights": [0.1, 0.01]}, solver={"share": "scales"})
    spec["penalties"][0]["features"] = [0, 1]
    result = dfal.solve(spec)
    assert result.gap is None
    assert "no bound" in result.warnings[0]
    result = dfal.solve(spec | {"constraints": [cone]})
    for fit in (result, *result.path):
        assert fit.constraint_violation == pytest.approx(abs(sum(fit.coefficients) - 1), abs=1e-15)


def test_a_cancelled_cross_validation_says_that_it_chose_nothing(monkeypatch):
    stages = []
    monkeypatch.setattr(
        "dfal.driver.session.Session.show", lambda s, *_, **__: stages.append(s.stage)
    )
    spec = make_spec(path={"count": 5}, cross_validation={}, solver={"method": "edge-admm"})
    result, _ = run_spec(spec, should_cancel=lambda: any("fold 1" in stage for stage in stages))
    assert (result.status, result.gap, result.validation) == ("cancelled", None, None)
    assert "before it could choose a weight" in result.warnings[0]


def test_losses_given_by_node_still_predict_probabilities():
    X, y = overlapping_classes()
    spec = split_spec(X, y)
    for node in spec["nodes"]:
        node["loss"] = {"type": "logistic"}
    result = dfal.solve(spec)
    expected = expit(X @ result.coefficients + result.intercept)
    assert dfal.predict(result, X).probabilities == pytest.approx(expected)


@pytest.mark.parametrize("method", BY_ROUNDS)
@pytest.mark.parametrize("limit", [1, 2, 3, 7])
def test_no_method_runs_past_its_limit(method, limit):
    result = dfal.solve(make_spec(solver={"max_rounds": limit, "tolerance": 1e-12}), method=method)
    assert result.status == "max_rounds"
    assert result.rounds <= limit


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_newton_does_not_run_past_its_limit(limit):
    spec = split_spec(*overlapping_classes(), "logistic", solver={"max_rounds": limit})
    result = dfal.solve(spec, method="newton")
    assert result.status == "max_rounds"
    assert result.rounds <= limit


class Poisson(dfal.Loss):
    curvature_bound = 400.0

    def value(self, prediction, y):
        return np.exp(prediction) - y * prediction + y * np.log(y) - y

    def derivative(self, prediction, y):
        return np.exp(prediction) - y


def test_your_own_loss_starts_where_its_own_link_says():
    X = normal(90, 2)
    y = np.random.default_rng(1).poisson(np.exp(5 + 0.2 * X[:, 0])).astype(float)
    result = dfal.solve(split_spec(X, y) | {"loss": Poisson()})
    pooled = PoissonRegressor(alpha=0, tol=1e-12).fit(X, y)
    assert result.status == "converged"
    assert [*result.coefficients, result.intercept] == pytest.approx(
        [*pooled.coef_, pooled.intercept_], abs=1e-4
    )
