"""Fits with expressions, against statsmodels on the pooled rows."""

import json
import random

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import dfal
from dfal_api.cli import main
from dfal_workers.data.formats import opening
from tests.formulas.cohort import SITES, fit, patients, spec_of

TABLE = patients()
VARIABLES = {
    "arm": "arm",
    "sex": "sex",
    "stage": "stage",
    "lab": "lab",
    "factor(grade)": "C(grade)",
    "log(crp)": "np.log(crp)",
    "I(year > 2009)": "I(year > 2009)",
    "cut(age, c(0, 60, Inf))": "C(age > 60)",
}
COHORTS = {
    None: TABLE.age > 0,
    'age >= 40 & stage %in% c("II", "III")': (TABLE.age >= 40) & (TABLE.stage != "I"),
    "!(lab > 1) | crp > 4": (TABLE.lab <= 1) | (TABLE.crp > 4),
}


@pytest.mark.parametrize("seed", range(9))
def test_random_formulas_and_cohorts(seed):
    chance = random.Random(seed)
    shape = chance.choice(["{} * {} + {}", "{} + {}:{}", "({} + {} + {})^2", "{} / {} + {}"])
    shape += chance.choice(["", "", " - 1"])
    names = chance.sample(list(VARIABLES), 3)
    where = list(COHORTS)[seed % 3]
    result = fit(TABLE, "y ~ " + shape.format(*names), where=where, on_missing="drop")
    theirs = "y ~ " + shape.replace("^", "**").format(*map(VARIABLES.get, names))
    expected = smf.ols(theirs, TABLE[COHORTS[where]]).fit().fittedvalues
    found = dfal.predict(result, TABLE.loc[expected.index]).predictions
    assert found == pytest.approx(expected.to_numpy(), abs=1e-5)


def test_factors_are_coded_as_in_r_whatever_the_penalty():
    def features(formula, **data):
        keys = {"penalties": [{"type": "ridge", "weight": 1}]}
        return fit(TABLE, formula, keys=keys, **data).features

    assert features("y ~ arm * sex") == ["arm=placebo", "sex=m", "arm=placebo:sex=m"]
    assert features("y ~ age:arm") == ["age:arm=drug", "age:arm=placebo"]
    assert features("y ~ 0 + arm + sex") == ["arm=drug", "arm=placebo", "sex=m"]
    assert features("y ~ age * arm + sex", exclude="arm") == ["age", "sex=m"]
    nested = features("y ~ arm / sex", reference={"sex": "m"})
    assert nested == ["arm=placebo", "arm=drug:sex=f", "arm=placebo:sex=f"]


def test_constants_come_from_the_pooled_rows_and_are_stored():
    result = fit(TABLE, "y ~ poly(year, 3) + scale(log(crp)) + rcs(age, c(40, 55, 70))")
    q, r = np.linalg.qr(np.vander(TABLE.year - 2010.0, 4, increasing=True))
    logs = np.log(TABLE.crp)
    cubes = [np.maximum(TABLE.age - knot, 0) ** 3 / 30**2 for knot in (40, 55, 70)]
    columns = [*(q * np.sign(np.diag(r))).T[1:], (logs - logs.mean()) / logs.std(), TABLE.age]
    X = sm.add_constant(np.column_stack([*columns, cubes[0] - 2 * cubes[1] + cubes[2]]))
    expected = sm.OLS(TABLE.y, X).fit()
    assert result.coefficients == pytest.approx(expected.params.to_numpy()[1:], rel=1e-5)
    stored = json.loads(result.model_dump_json())
    assert stored["encoding"]["schema"]["format"] == 5
    new = TABLE[["age", "crp", "year"]][:2]
    assert dfal.predict(stored, new).predictions == pytest.approx(
        expected.fittedvalues[:2].tolist()
    )
    with pytest.raises(dfal.InputError, match="name these with"):
        dfal.predict(stored, new.to_numpy())
    stored["encoding"]["schema"]["recurrences"]["year"]["norms"].pop()
    with pytest.raises(dfal.InputError, match="damaged"):
        dfal.predict(stored, new)


def test_an_offset_a_derived_column_and_a_survival_time():
    derive = {"old": "age > 60", "both": 'old * (arm == "drug")'}
    result = fit(TABLE, "visits ~ old + both + offset(log(crp))", "poisson", derive=derive)
    rows = TABLE.assign(old=1 * (TABLE.age > 60))
    rows["both"] = rows.old * (rows.arm == "drug")
    expected = smf.poisson("visits ~ old + both", rows, exposure=rows.crp).fit(disp=0)
    assert result.coefficients == pytest.approx(expected.params.to_numpy()[1:], abs=1e-5)
    found = dfal.predict(result, TABLE[["crp", "arm", "age"]]).predictions
    assert found == pytest.approx(expected.predict(), rel=1e-5)
    result = fit(TABLE, "Surv(days / 7, died == 1) ~ arm + log(crp) - 1", "cox")
    X = np.column_stack([TABLE.arm == "placebo", np.log(TABLE.crp)])
    expected = sm.PHReg(TABLE.days, X, TABLE.died, strata=TABLE.site, ties="efron").fit()
    assert result.coefficients == pytest.approx(expected.params, abs=1e-4)


def test_without_a_formula_a_cohort_is_as_if_the_files_held_no_more():
    data = {"target": "stage", "features": ["age", "arm", "lab"], "categorical": ["arm"]}
    data |= {"on_missing": "mean"}
    result = dfal.solve(spec_of(TABLE, "logistic", where='stage != "I"', **data))
    expected = dfal.solve(spec_of(TABLE[TABLE.stage != "I"], "logistic", **data))
    assert result.objective == pytest.approx(expected.objective)
    assert result.encoding == expected.encoding and expected.site_flow is None


@pytest.mark.parametrize("is_large", [False, True])
def test_a_column_is_both_a_feature_and_part_of_an_expression(tmp_path, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr(opening, "SMALL_FILE", 1000)
    TABLE.to_parquet(tmp_path / "all.parquet")
    data = {"path": str(tmp_path / "all.parquet"), "missing_values": ["age=84"]}
    data |= {"formula": "y ~ age + I(age^2) + factor(grade):grade", "where": "age > 40"}
    result = dfal.solve({"data": data, "loss": {"type": "squared"}})
    assert result.site_rows == {"data": TABLE.age.between(41, 83).sum()}
    predictions = dfal.predict(result, data["path"], on_missing="drop").predictions
    assert [value is None for value in predictions] == (TABLE.age == 84).tolist()


def test_terms_are_groups_in_folds_and_gaps_can_be_filled():
    keys = {"penalties": [{"type": "group", "weight": 0.1}], "solver": {"method": "edge-admm"}}
    formula = "y ~ stage * lab + poly(age, 2) + crp"
    gappy = TABLE.assign(stage=TABLE.stage.where(TABLE.index % 9 > 0))
    result = fit(gappy, formula, keys=keys, on_missing="mean")
    groups = [["stage"], ["lab"], ["poly(age, 2)"], ["crp"], ["stage:lab"]]
    keys["penalties"][0]["groups"] = groups
    assert result.objective == fit(gappy, formula, keys=keys, on_missing="mean").objective
    keys |= {"cross_validation": {"folds": 3}, "path": {"count": 3}, "solver": {}}
    assert fit(TABLE, formula, keys=keys, where="!is.na(lab)").status == "converged"


def test_many_levels_give_the_same_fit_as_a_sparse_matrix():
    rows = TABLE.assign(ward=np.arange(len(TABLE)) % 110)
    keys = {"penalties": [{"type": "ridge", "weight": 1}]}
    result = fit(rows, "y ~ factor(ward) * crp", keys=keys)
    wards = np.eye(110)[rows.ward][:, 1:]
    X = np.column_stack([wards, rows.crp, wards * rows.crp.to_numpy()[:, None]])
    data = {"X": X, "y": rows.y.to_numpy()}
    expected = dfal.solve({"data": data, "loss": {"type": "squared"}, "standardize": True} | keys)
    assert result.coefficients == pytest.approx(expected.coefficients, abs=1e-3)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("split", [{"by": "site"}, {"parts": 3}])
def test_the_flow_of_rows_at_each_site(tmp_path, monkeypatch, split, is_large):
    if is_large:
        monkeypatch.setattr(opening, "SMALL_FILE", 1000)
    rows = TABLE.assign(crp=TABLE.crp.where(TABLE.index % 7 > 0))
    rows.to_csv(tmp_path / "all.csv", index=False)
    data = {"path": str(tmp_path / "all.csv"), "split": split, "on_missing": "drop"}
    data |= {"where": "lab > -1", "formula": "y ~ arm * log(crp) + age"}
    result = dfal.solve({"data": data, "loss": {"type": "squared"}})
    kept = rows.lab > -1
    steps = [rows.age > 0, kept, rows.lab.isna(), kept & rows.crp.notna()]
    expected = pd.concat(steps, axis=1).groupby(rows.site).sum().to_numpy()
    found = np.array([list(flow.model_dump().values()) for flow in result.site_flow.values()])
    assert (found == expected).all() if "by" in split else (found.sum(0) == expected.sum(0)).all()
    pooled = smf.ols("y ~ arm * np.log(crp) + age", rows[kept]).fit()
    assert result.objective == pytest.approx(pooled.ssr / pooled.nobs / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"formula": "y ~ arm + aeg"}, "position 11: there is no column 'aeg'; did you mean 'age'"),
        ({"formula": "y ~ log(sick)"}, r"node 'a'.*column 'log\(sick\)' is not a finite number"),
        ({"formula": "y ~ x", "derive": "x=sqrt(-age)"}, r"'x' = sqrt\(-age\) is not a finite"),
        ({"formula": "y ~ log(arm)"}, "arm is text"),
        ({"formula": "y ~ y + age"}, "'y' is on both sides"),
        ({"formula": "y ~ poly(grade, 3)"}, "only 3 different values"),
        ({"formula": "y ~ age", "target": "crp"}, "leave 'target' out"),
        ({"formula": "y ~ age", "where": "age > 99"}, "none meets the condition"),
        ({"formula": "y ~ age", "derive": {"crp": "age"}}, "use a new name"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(dfal.InputError, match=message):
        dfal.solve(spec_of(TABLE, **data))


def test_the_command_guesses_the_loss_and_saves_a_spec(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for site, rows in TABLE.groupby("site"):
        rows.to_csv(f"{site}.csv", index=False)
    words = ["fit", *(f"{site}.csv" for site in SITES), "--penalty", "none", "--out", "m.json"]
    words += ["--derive", "weeks=days / 7", "--where", 'visits > 0 & site != "b"']
    formula = "I(weeks > 9) ~ arm + log(visits)"
    assert main([*words, "--formula", formula, "--save-spec", "s.yaml"]) == 0
    assert "Using the logistic loss" in capsys.readouterr().err
    result = json.loads((tmp_path / "m.json").read_text())
    assert result["site_flow"]["b"]["after_where"] == 0
    assert dfal.solve("s.yaml").coefficients == pytest.approx(result["coefficients"])
    assert main([*words, "--formula", "y ~ arm +"]) == 2
    assert "--formula, position 10" in capsys.readouterr().err
