"""What a policy allows gives the pooled answer, on folds that no job can vary."""

import re

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression
from sklearn.model_selection import PredefinedSplit

import dfal
from dfal_workers.site.policy.folds import folds_of_table
from tests.policy.clinic import MEASUREMENTS, Clinic, job, patients
from tests.solver.test_answers import METHODS

TIGHT = {"tolerance": 1e-10}


def columns(table, names=MEASUREMENTS):
    return table.select(names).to_numpy().astype(float), table["outcome"].to_numpy()


def validated(folds=5, **keys):
    return job(keys={"cross_validation": {"folds": folds}, "path": {"count": 6}} | keys)


@pytest.mark.parametrize("share", ["covariance", "scales"])
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_table_beside_a_jobs_own_rows_gives_the_pooled_answer(clinic, method, share):
    clinic.rule(share=share)
    solver = {"method": method, "share": share, "actors": "per-node"}
    spec = job(keys={"solver": solver, "standardize": True})
    X, y = columns(patients(40, seed=1))
    spec["nodes"].append({"name": "mine", "data": {"X": X, "y": y, "columns": MEASUREMENTS}})
    if (method, share) == ("newton", "scales"):
        assert "share: scales" in clinic.refusal(spec)
        return
    result = clinic.solve(spec)
    X, y = map(np.concatenate, zip(columns(clinic.table), (X, y), strict=True))
    pooled = Lasso(0.1, tol=1e-12).fit(X / X.std(axis=0), y)
    assert result.status == "converged"
    assert result.coefficients * X.std(axis=0) == pytest.approx(pooled.coef_, abs=3e-3)


@pytest.mark.parametrize("share", ["covariance", "scales"])
def test_an_unpenalised_classifier_with_weights(clinic, share):
    clinic.rule(share=share)
    keys = {"penalties": [], "solver": TIGHT | {"share": share}}
    result = clinic.solve(job("logistic", keys, target="ill", weights="survey_weight"))
    pooled = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    pooled.fit(columns(clinic.table)[0], clinic.table["ill"], clinic.table["survey_weight"])
    assert result.coefficients == pytest.approx(pooled.coef_[0], abs=1e-3)


def test_the_site_says_how_its_file_is_read(clinic):
    lines = [f"{i % 9},5;{-9 if i == 3 else i % 4};{i % 5}" for i in range(40)]
    (clinic.folder / "raw.txt").write_text("\n".join(["Export of 2020", *lines]))
    reading = {"separator": ";", "decimal": ",", "skip_lines": 1, "missing_values": -9}
    clinic.rule({"path": "raw.txt", "columns": ["x", "z", "y"]} | reading)
    result = clinic.solve(job(target="y", features=None, on_missing="drop", keys={"solver": TIGHT}))
    rows = np.array([[i % 9 + 0.5, i % 4, i % 5] for i in range(40) if i != 3])
    pooled = Lasso(0.1, tol=1e-12).fit(rows[:, :2], rows[:, 2])
    predicted = dfal.predict(result, {"x": rows[:, 0], "z": rows[:, 1]}).predictions
    assert predicted == pytest.approx(pooled.predict(rows[:, :2]), abs=1e-4)


@pytest.mark.parametrize("method", ["newton", "edge-admm"])
@pytest.mark.parametrize("count", [5, 10])
def test_cross_validation_runs_on_the_sites_folds_also_where_rows_drop(clinic, method, count):
    spec = validated(count, solver=TIGHT | {"method": method})
    spec["nodes"][0]["data"] |= {"features": ["dose", "lab"], "on_missing": "drop"}
    result = clinic.solve(spec)
    X, y = columns(clinic.table, ["dose", "lab"])
    kept = ~np.isnan(X).any(axis=1)
    folds = (folds_of_table(150, 10) % count)[kept]
    weights = [point.weight for point in result.path]
    pooled = LassoCV(alphas=weights, cv=PredefinedSplit(folds), tol=1e-12).fit(X[kept], y[kept])
    assert result.validation.mean == pytest.approx(pooled.mse_path_.mean(axis=1) / 2, rel=1e-4)


def test_no_setting_of_a_job_moves_a_row_to_another_fold(clinic):
    usual = clinic.solve(validated()).validation.mean
    unshuffled = validated() | {"cross_validation": {"folds": 5, "shuffle": False}}
    second = validated()
    second["nodes"] = [{"name": "relay"}, *second["nodes"]]
    for spec in (validated(solver={"seed": 9}), unshuffled, second):
        assert clinic.solve(spec).validation.mean == pytest.approx(usual, rel=1e-6)


def test_a_row_keeps_its_fold_in_later_releases_and_when_the_table_grows():
    assert folds_of_table(12, 4).tolist() == [3, 2, 1, 0, 2, 3, 0, 1, 3, 0, 2, 1]
    assert (folds_of_table(1003, 10)[:57] == folds_of_table(57, 10)).all()


@pytest.mark.parametrize(("rows", "asked", "advised"), [(150, 20, 10), (60, 10, 5), (60, 11, 5)])
def test_the_advice_on_folds_works(tmp_path, rows, asked, advised):
    clinic = Clinic(tmp_path, patients(rows))
    most = re.search(
        r"set cross_validation.folds to (\d+) or fewer", clinic.refusal(validated(asked))
    )
    assert int(most[1]) == advised
    for count in range(2, advised + 1):
        assert clinic.solve(validated(count)).status == "converged"


def test_a_site_too_small_for_folds_can_be_left_out_whole(tmp_path):
    clinic = Clinic(tmp_path, patients(30))
    assert "set cross_validation.folds to sites" in clinic.refusal(validated())
    spec = validated("sites")
    spec["nodes"].append(spec["nodes"][0] | {"name": "south"})
    assert clinic.solve(spec).status == "converged"
