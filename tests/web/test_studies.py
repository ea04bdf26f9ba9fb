"""Whole studies, done with the page's controls alone."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Lasso

from dfal.example_studies import survival
from tests.service.harness import rows
from tests.web.visiting import (
    as_file,
    cells,
    choose_files,
    control,
    downloaded,
    expect,
    fit,
    fits_a_phone,
    press,
    section,
    sign_in,
    tab_to,
)

HEART = Path(__file__).parents[3] / "shared" / "data" / "heart-disease"
HOSPITALS = ["cleveland", "hungarian", "switzerland", "va"]
NAMES = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


def made_up_heart_file(hospital):
    """With the quirks of the real ones: no header, `?`, and codings that differ by site."""
    random = np.random.default_rng(HOSPITALS.index(hospital))
    table = pd.DataFrame(random.normal(50, 9, (120, 14)).round(), columns=NAMES.split(","))
    table["sex"], table["cp"] = random.integers(0, 2, 120), random.integers(1, 5, 120)
    ill = random.logistic(size=120) < (table.age - 50) / 9 + (table.cp == 4)
    table["num"] = ill * random.integers(1, 2 if hospital == "hungarian" else 5, 120)
    table.loc[::9, "chol"] = np.nan
    if hospital != "cleveland":
        table["ca"] = np.nan
    numerals = "%.1f" if hospital == "cleveland" else "%g"
    return table.to_csv(header=False, index=False, na_rep="?", float_format=numerals)


def real_heart_file(hospital):
    if not HEART.exists():
        pytest.skip("the heart-disease files are not beside the project")
    return (HEART / f"processed.{hospital}.data").read_text()


@pytest.mark.parametrize("text_of", [made_up_heart_file, real_heart_file])
def test_four_raw_heart_files_are_fitted_and_predicted(page, server, text_of):
    files = [as_file(f"processed.{name}.data", text_of(name)) for name in HOSPITALS]
    tables = [
        pd.read_csv(io.BytesIO(file["buffer"]), names=NAMES.split(","), na_values="?")
        for file in files
    ]
    sign_in(page, server, "#/new")
    choose_files(page, files)
    control(page, "Column names").fill(NAMES)
    page.keyboard.press("Enter")
    control(page, "Treat cp as").select_option("Category")
    control(page, "Reference level of cp").select_option("4")
    shown = page.get_by_role("row").filter(has_text="processed.va.data").get_by_role("cell")
    counts = len(tables[3]), 14, tables[3].isna().sum().sum()
    for column, count in enumerate(counts, start=1):
        expect(shown.nth(column)).to_have_text(str(count))
    for name in ("slope", "ca", "thal"):
        control(page, name).uncheck()
    control(page, "Kind of model").select_option("Logistic (two classes)")
    page.get_by_label("Estimating effects").check()
    press(page, "Fit the model")
    expect(page.get_by_role("alert")).to_contain_text("Tick those that count as positive")
    for value in "1234":
        control(page, value).check()
    press(page, "Fit the model")
    expect(control(page, "Rows with missing values")).to_be_focused()
    control(page, "Rows with missing values").select_option("Fill in the mean")
    assert fits_a_phone(page)
    result = fit(page)

    pooled = pd.concat(tables, ignore_index=True).drop(columns=["slope", "ca", "thal"])
    X = pooled.drop(columns=["num", "cp"]).pipe(lambda table: table.fillna(table.mean()))
    X = sm.add_constant(X.assign(**{f"cp={k}": 1.0 * (pooled.cp == k) for k in (1, 2, 3)}))
    reference = sm.Logit(pooled.num > 0, X).fit(disp=False)
    assert result["site_rows"] == dict(zip(HOSPITALS, map(len, tables), strict=True))
    assert result["coefficients"] == pytest.approx(list(reference.params[result["features"]]), 1e-4)
    odds_ratio = float(cells(page, "Estimates", "cp=2")[1])
    assert odds_ratio == pytest.approx(np.exp(reference.params["cp=2"]), rel=5e-3)
    expect(section(page, "The model")).to_contain_text("Positive class1, 2, 3, 4")
    sides = [str((tables[3].num == 0).sum()), str((tables[3].num > 0).sum())]
    assert cells(page, "Outcomes by site", HOSPITALS[3])[-2:] == sides

    choose_files(page, files[3])
    predicted = pd.read_csv(io.StringIO(downloaded(page, "Predictions (CSV)")))
    np.testing.assert_allclose(predicted.probability, reference.predict()[-counts[0] :], atol=1e-5)
    assert float(cells(page, "Predict", "1")[2]) == round(predicted.probability[0], 3)
    assert fits_a_phone(page)


def test_a_cox_model_on_tables_under_a_policy_is_mended_and_read(page, server):
    study, tables = survival(), {}
    for node in study["nodes"]:
        table = pd.DataFrame(node["data"]["X"], columns=study["data"]["columns"])
        table.insert(0, "transplant", table.index == 7)
        table.assign(patient_id=table.index, name="x").to_csv(
            server.data / f"{node['name']}.csv", index=False
        )
        tables[node["name"]] = table
    entries = {name: {"path": f"{name}.csv", "deny": ["name"]} for name in tables}
    (server.data / "dfal-policy.yaml").write_text(json.dumps({"tables": entries}))
    sign_in(page, server, "#/new")
    for name in tables:
        control(page, name).check()
    control(page, "Outcome").select_option("months")
    control(page, "Kind of model").select_option("Cox (time to an event)")
    control(page, "Event").select_option("died")
    page.get_by_label("Estimating effects").check()
    control(page, "Reference level of arm").fill("placebo")
    expect(control(page, "patient_id")).not_to_be_checked()
    expect(control(page, "name")).to_have_count(0)
    press(page, "Fit the model")
    expect(page.get_by_role("alert")).to_contain_text("min_count")

    page.get_by_role("link", name="Edit and rerun").click()
    expect(control(page, "transplant")).to_be_focused()
    page.keyboard.press("Space")
    expect(page.get_by_role("alert")).to_have_count(0)
    fit(page)
    pooled = pd.concat(tables, names=["site"]).reset_index()
    X = pd.get_dummies(pooled[["arm", "age", "marker", "stage"]], dtype=float)
    X = X.drop(columns=["arm_placebo", "stage_I"])
    reference = sm.PHReg(pooled.months, X, pooled.died, strata=pooled.site, ties="efron").fit()
    drug = list(X).index("arm_drug")
    expected = np.exp([reference.params[drug], *reference.conf_int()[drug]])
    assert cells(page, "Estimates", "arm=drug")[1:3] == [
        f"{expected[0]:.3f}",
        f"{expected[1]:.3f} to {expected[2]:.3f}",
    ]
    expect(page.locator(".forest .interval")).to_have_count(5)
    press(page, "Hazard ratio")
    terms = section(page, "Estimates").locator("td:first-child")
    expect(terms).to_have_text(["arm=drug", "marker", "age", "stage=II", "stage=III"])
    assert fits_a_phone(page)


def test_a_renamed_column_is_shown_and_the_user_decides(page, server):
    X, y = rows()
    table = pd.DataFrame(X, columns=["age", "bmi", "dose", "pulse", "sodium"]).assign(y=y)
    table.insert(0, "code", np.arange(60) + 7000)
    north, south = table[:30], table[30:].rename(columns={"dose": "Dose (mg)", "age": "AGE"})
    texts = north.to_csv(index=False), south.drop(columns="bmi").to_csv(index=False, sep=";")
    sign_in(page, server, "#/new")
    choose_files(page, [as_file("north.csv", texts[0]), as_file("south.csv", texts[1])])
    expect(page.get_by_text("dose is not at south.")).to_be_visible()
    expect(page.get_by_text("bmi is not at south.")).to_be_visible()
    expect(control(page, "code")).not_to_be_checked()
    press(page, "Fit the model")
    expect(page.get_by_role("alert")).to_contain_text("Decide about it first")
    assert fits_a_phone(page) and server.client.jobs() == []
    press(page, "Leave bmi out")
    press(page, "It is called Dose (mg) there")
    control(page, "Choose its weight").select_option("Fixed")
    control(page, "Weight").fill("0.2")
    result = fit(page)
    used = X[:, [0, 2, 3, 4]]
    pooled = Lasso(alpha=0.2, tol=1e-12).fit(used / used.std(axis=0), y).coef_ / used.std(axis=0)
    assert result["features"] == ["age", "dose", "pulse", "sodium"]
    np.testing.assert_allclose(result["coefficients"], pooled, atol=1e-3)


def test_a_failed_job_is_mended_by_keyboard_alone(page, server):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"falls": random.poisson(3, 80), "ward": random.integers(1, 4, 80)})
    table = table.assign(age=random.normal(70, 8, 80).round(1), years=random.uniform(1, 3, 80))
    table.loc[5, "falls"] = -9
    # Playwright does not wait until the browser intercepts choosers, so a key could overtake that.
    page.on("filechooser", lambda chooser: None)
    sign_in(page, server, "#/new")
    tab_to(page, page.locator("input[type=file]"))
    with page.expect_file_chooser() as choosing:
        page.keyboard.press("Space")
    choosing.value.set_files(as_file("falls.csv", table.to_csv(index=False)))
    for label, keys in {
        "Split the file into sites": ["ArrowDown"],
        "Treat ward as": ["ArrowDown"],
        "Outcome": ["ArrowUp"] * 3,
        "Kind of model": ["P"],
        "Exposure": ["End"],
    }.items():
        if label == "Outcome":
            page.locator("main").focus()
        tab_to(page, control(page, label))
        for key in keys:
            page.keyboard.press(key)
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")
    tab_to(page, page.get_by_role("button", name="Fit the model"))
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("is negative")

    page.go_back()
    expect(page.get_by_role("alert")).to_contain_text("list it under “Values that mean missing”")
    expect(page.locator("[aria-invalid]")).to_have_count(3)
    tab_to(page, control(page, "Rows with missing values"))
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Tab")
    page.keyboard.type("-9")
    tab_to(page, page.get_by_role("button", name="Fit the model"))
    page.keyboard.press("Enter")
    kept = table.drop(5)
    X = sm.add_constant(pd.get_dummies(kept[["age", "ward"]], columns=["ward"], dtype=float))
    poisson = sm.families.Poisson()
    reference = sm.GLM(kept.falls, X.drop(columns="ward_1"), poisson, exposure=kept.years).fit()
    estimate = float(cells(page, "Estimates", "ward=3")[5])
    assert estimate == pytest.approx(reference.params["ward_3"], rel=1e-3)
    expect(section(page, "The model")).to_contain_text("79 rows at 2 sites")
