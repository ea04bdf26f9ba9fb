"""Regularization paths and cross-validation."""

import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV, lars_path

import dfal
from tests.solver.reference import Pooled, make_spec
from tests.solver.spying import run_spec
from tests.solver.test_running import after


@pytest.mark.parametrize("standardize", [True, False])
def test_follows_the_exact_path_of_lars(standardize):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    units = X.std(axis=0) if standardize else np.ones(X.shape[1])
    knots, _, exact = lars_path((X - X.mean(axis=0)) / units, y - y.mean(), method="lasso")
    spec = {
        "data": {"X": X, "y": y, "split": {"parts": 3}},
        "loss": {"type": "squared"},
        "penalties": [{"type": "l1", "weight": 1}],
        "standardize": standardize,
        "path": {"weights": knots[:-1].tolist()},
        "solver": {"tolerance": 1e-10},
    }
    found = np.array([point.coefficients for point in dfal.solve(spec).path]) * X.std(axis=0)
    assert len(found) >= 10
    assert found == pytest.approx(exact.T[:-1] / units * X.std(axis=0), abs=1e-2)


@pytest.mark.parametrize("folds", [5, "sites"])
def test_picks_the_weight_that_lassocv_picks(folds):
    X, y = load_diabetes(return_X_y=True)
    sites = np.array_split(np.arange(len(y)), 4)
    held = (
        sites
        if folds == "sites"
        else [
            np.concatenate([np.array_split(site, folds)[k] for site in sites]) for k in range(folds)
        ]
    )
    splits = [(np.setdiff1d(np.arange(len(y)), test), test) for test in held]
    pooled = LassoCV(alphas=30, cv=splits, tol=1e-12, max_iter=10**6).fit(X, y)
    spec = {
        "data": {"X": X, "y": y, "split": {"parts": 4}},
        "loss": {"type": "squared"},
        "penalties": [{"type": "l1", "weight": 1}],
        "path": {"count": 30},
        "cross_validation": {"folds": folds, "shuffle": False},
        "solver": {"tolerance": 1e-9},
    }
    result = dfal.solve(spec)
    validation = result.validation
    assert validation.weights == pytest.approx(pooled.alphas_, rel=1e-6)
    assert validation.mean == pytest.approx(pooled.mse_path_.mean(axis=1) / 2, rel=1e-4)
    assert result.weight == validation.best_weight == pytest.approx(pooled.alpha_)
    assert result.coefficients == pytest.approx(pooled.coef_, abs=0.05)
    assert list(validation.by_site) == ["part1", "part2", "part3", "part4"]

    errors = pooled.mse_path_
    best = errors.mean(axis=1).argmin()
    ceiling = errors[best].mean() + errors[best].std(ddof=1) / np.sqrt(len(splits))
    simplest = pooled.alphas_[errors.mean(axis=1) <= ceiling].max()
    spec["cross_validation"]["select"] = "one_se"
    assert dfal.solve(spec).weight == validation.one_se_weight == pytest.approx(simplest)


@pytest.mark.parametrize(
    "penalties",
    [
        [{"type": "l1", "weight": 2, "features": [0, 1, 2]}],
        [{"type": "l1", "weight": 2}, {"type": "ridge", "weight": 1}],
        [{"type": "l1", "weight": 1}, {"type": "group", "weight": 3, "groups": [[0, 1], [2, 3]]}],
        [{"type": "nuclear", "weight": 1, "shape": [2, 3]}],
    ],
)
@pytest.mark.parametrize("method", ["auto", "dfal"])
def test_starts_at_the_largest_useful_weight(penalties, method):
    spec = make_spec(1, loss="logistic", penalties=penalties, path={"count": 4, "min_ratio": 0.9})
    result, covered = dfal.solve(spec, method=method), penalties[0].get("features", range(6))
    assert result.status == "converged"
    assert not any(result.path[0].coefficients[j] for j in covered)
    assert any(result.path[1].coefficients[j] for j in covered)
    factor = result.weight / penalties[0]["weight"]
    last = spec | {"penalties": [p | {"weight": p["weight"] * factor} for p in penalties]}
    assert result.objective == pytest.approx(Pooled(last).optimum, rel=2e-6)


def test_a_ridge_path_spans_heavy_to_light_shrinkage():
    result = dfal.solve(make_spec(penalties=[{"type": "ridge", "weight": 1}], path={"count": 5}))
    norms = [np.linalg.norm(point.coefficients) for point in result.path]
    assert norms == sorted(norms) and norms[0] < 0.05 * norms[-1]


@pytest.mark.parametrize(("method", "calls"), [("edge-admm", 30), ("newton", 15)])
def test_a_path_that_is_cut_short_says_so_and_keeps_its_points(method, calls):
    spec = make_spec(loss="logistic", path={"count": 20}, solver={"method": method})
    result, _ = run_spec(spec, should_cancel=after(calls))
    assert result.status == "cancelled" and 0 < len(result.path) < 20
    assert dfal.solve(spec | {"solver": {"method": method, "max_rounds": 1}}).status == "max_rounds"
