"""Ordinary fits run under a policy as they do without one."""

import numpy as np
import polars as pl
import pytest
import yaml

import dfal
from dfal_workers.site.policy import steepness, watch
from tests.policy import steep
from tests.policy.clinic import Clinic

LOSSES = ["poisson", "gamma", "cox", "logistic", "huber", "quantile"]


def site(loss, rows, random):
    """With heavy tails, and one target that is far out."""
    x = random.standard_t(3, (rows, 2))
    t = x @ [0.4, -0.3]
    event = np.arange(rows) % 3 > 0
    y = {
        "poisson": random.poisson(np.exp(t + 1)),
        "gamma": random.gamma(2, np.exp(t)),
        "cox": random.exponential(np.exp(-t)),
        "logistic": (t + random.logistic(size=rows)).argsort().argsort() >= rows // 2,
    }.get(loss, t + random.standard_t(2, rows))
    if loss != "logistic":
        y[0] = 50 * (abs(y[0]) + 1)
    return pl.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": 1.0 * y, "event": 1 * event})


def fit(folder, loss, sizes, key, **keys):
    roles = {"target": "y", "features": ["a", "b"]} | ({"event": "event"} if loss == "cox" else {})
    nodes = [{"name": f"n{k}", "data": {key: f"{k}.csv", **roles}} for k in range(len(sizes))]
    (folder / "spec.yaml").write_text(
        yaml.safe_dump({"nodes": nodes, "loss": {"type": loss}} | keys)
    )
    return dfal.solve(folder / "spec.yaml")


def write_sites(folder, loss, sizes):
    random = np.random.default_rng(0)
    for k, rows in enumerate(sizes):
        site(loss, rows, random).write_csv(folder / f"{k}.csv")


def write_policy(folder, sizes):
    tables = {f"{k}.csv": {"path": f"{k}.csv"} for k in range(len(sizes))}
    (folder / "dfal-policy.yaml").write_text(yaml.safe_dump({"tables": tables}))


@pytest.mark.parametrize("loss", LOSSES)
def test_small_sites_with_outliers_get_the_same_fit(tmp_path, loss):
    sizes = [10, 12, 15, 20, 30, 200]
    keys = {} if loss in ("huber", "quantile") else {"inference": "robust"}
    write_sites(tmp_path, loss, sizes)
    free = fit(tmp_path, loss, sizes, "path", **keys)
    write_policy(tmp_path, sizes)
    ruled = fit(tmp_path, loss, sizes, "table", **keys)
    assert (ruled.status, ruled.rounds) == ("converged", free.rounds)
    assert ruled.coefficients == pytest.approx(free.coefficients, rel=1e-6)
    assert ruled.metrics == pytest.approx(free.metrics, rel=0.02)  # A policy coarsens the AUC.


def test_a_step_that_is_too_steep_is_shortened(tmp_path, monkeypatch):
    """From the empty model, Newton's first step overshoots on a skewed column."""
    random = np.random.default_rng(3)
    x = random.lognormal(0, 1, 150)
    rows = pl.DataFrame({"x": x, "y": random.poisson(np.minimum(np.exp(0.5 * x), 300))})
    clinic = Clinic(tmp_path, rows, entry={})
    spec = steep.job_for("poisson", {"penalties": []}, target="y", features=["x"])
    verdicts = []

    def noting(*arguments):
        verdicts.append(steepness.is_too_steep(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(watch, "is_too_steep", noting)
    ruled = clinic.solve(spec)
    assert ruled.status == "converged" and any(verdicts)
    clinic.rule({}, min_count=1)
    assert ruled.objective == pytest.approx(clinic.solve(spec).objective, rel=1e-6)


def test_a_cross_validated_path_with_many_folds_runs(tmp_path):
    clinic = Clinic(tmp_path, steep.table(400), folds=40)
    keys = {"cross_validation": {"folds": 40}, "path": {"count": 5}}
    result = clinic.solve(steep.job_for("poisson", keys))
    assert (result.status, result.validation.folds) == ("converged", 40)
