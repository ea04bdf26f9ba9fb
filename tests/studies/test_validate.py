"""A stored model's scores and calibration, against statsmodels, scikit-learn and SciPy."""

import csv
import json

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats
from sklearn.metrics import brier_score_loss, roc_auc_score

import dfal
from dfal_api.cli import main
from tests.studies.validating import cohort, fitted, validated

NEW = {"b": cohort(1), "c": cohort(2, 100)}
POOLED = pl.concat(NEW.values())
LOG = sm.families.links.Log()


@pytest.fixture(scope="module")
def logistic():
    return fitted("logistic", {"formula": "ill ~ poly(age, 2) + log(crp) + dose * ward"})


def assert_refits(metrics, intervals, family, y, predictor, weights):
    def glm(columns, offset):
        model = sm.GLM(y, columns, family, offset=offset, var_weights=weights)
        return model.fit(tol=1e-13, use_t=family.__class__.__name__ in ("Gaussian", "Gamma"))

    fits = {
        "calibration_slope": glm(sm.add_constant(predictor), None),
        "calibration_intercept": glm(np.ones(len(y)), predictor),
    }
    for name, fit in fits.items():
        own = intervals[name]
        assert metrics[name] == approx(fit.params[-1], abs=1e-5)
        assert own.standard_error == approx(fit.bse[-1], rel=1e-5)
        assert [own.lower, own.upper] == approx(fit.conf_int()[-1], abs=1e-5)


@pytest.mark.parametrize(
    ("loss", "formula", "family"),
    [
        ("binomial", "share ~ scale(age) + ward", sm.families.Binomial()),
        ("poisson", "visits ~ age + dose + offset(log(years))", sm.families.Poisson()),
        ("gamma", "cost ~ age + ward", sm.families.Gamma(LOG)),
        ("squared", "score ~ age + ward + offset(dose)", sm.families.Gaussian()),
    ],
)
def test_the_refits_are_those_of_glm(loss, formula, family):
    data = {"weights": "trials"}
    model = fitted(loss, data | {"formula": formula})
    result = validated(model, NEW, data, compare_sites=True)
    places = [
        (POOLED, result.metrics, result.intervals),
        (NEW["c"], result.site_metrics["c"], result.site_intervals["c"]),
    ]
    for rows, metrics, intervals in places:
        means = np.array(dfal.predict(model, rows).predictions)
        y = rows[formula.split()[0]].to_numpy()
        weights = rows["trials"].to_numpy()
        assert_refits(metrics, intervals, family, y, family.link(means), weights)
        assert metrics["rmse"] == approx(np.average((y - means) ** 2, weights=weights) ** 0.5)
        ratio = None if loss == "squared" else approx(weights @ y / (weights @ means))
        assert metrics.get("observed_over_expected") == ratio
    assert result.sums < 60


def test_a_risk_model_has_scores_and_deciles(logistic):
    result = validated(logistic, NEW)
    risks = np.array(dfal.predict(logistic, POOLED).probabilities)
    ill = (POOLED["ill"] == "yes").to_numpy() * 1.0
    family = sm.families.Binomial()
    assert_refits(result.metrics, result.intervals, family, ill, family.link(risks), None)
    assert result.metrics["auc"] == approx(roc_auc_score(ill, risks), abs=0.002)
    assert result.metrics["brier"] == approx(brier_score_loss(ill, risks))
    assert result.site_metrics["b"]["auc"] == approx(roc_auc_score(ill[:150], risks[:150]))
    assert result.site_rows == {"b": 150, "c": 100}
    for group, rows in zip(result.calibration, np.split(risks.argsort(), 10), strict=True):
        wilson = stats.binomtest(int(ill[rows].sum()), 25).proportion_ci(method="wilson")
        expected = [25, risks[rows].mean(), ill[rows].mean(), *wilson]
        assert list(group.model_dump().values()) == approx(expected)


def test_tied_predictions_share_a_group_with_the_interval_of_its_target():
    counts = validated(fitted("poisson", {"formula": "visits ~ ward"}), NEW).calibration
    numbers = validated(fitted("squared", {"formula": "score ~ ward"}), NEW).calibration
    assert len(counts) == len(numbers) == 3
    for _, rows in POOLED.group_by("ward"):
        group = next(each for each in counts if each.observed == approx(rows["visits"].mean()))
        total = rows["visits"].sum()
        exact = stats.chi2.ppf([0.025, 0.975], [2 * total, 2 * total + 2]) / 2 / len(rows)
        assert [group.rows, group.lower, group.upper] == approx([len(rows), *exact])
        group = next(each for each in numbers if each.observed == approx(rows["score"].mean()))
        student = stats.ttest_1samp(rows["score"], 0).confidence_interval()
        assert [group.lower, group.upper] == approx(student)


def test_other_losses_have_scores_alone():
    model = fitted("multinomial", {"target": "stage", "features": ["age", "dose"]})
    without_a_class = {"b": NEW["b"].filter(pl.col("stage") != "i")}
    result = validated(model, without_a_class)
    right = np.equal(
        dfal.predict(model, without_a_class["b"]).predictions,
        without_a_class["b"]["stage"].to_list(),
    )
    assert result.metrics.keys() == result.site_metrics["b"].keys() == {"brier", "accuracy"}
    assert result.metrics["accuracy"] == approx(right.mean())
    robust = validated(fitted("huber", {"formula": "score ~ age"}), NEW)
    assert robust.metrics.keys() == {"r2", "rmse"}
    assert result.calibration is robust.calibration is None


def test_a_refit_without_an_optimum_is_null(logistic):
    risks = np.array(dfal.predict(logistic, POOLED).probabilities)
    separated = POOLED.with_columns(ill=np.where(risks > 0.6, "yes", "no"))
    result = validated(logistic, {"b": separated}, compare_sites=True)
    assert result.metrics["calibration_slope"] is None
    assert result.metrics["calibration_intercept"] is not None
    assert "no calibration slope: its refit has no optimum" in result.warnings[0]
    assert result.sums < 60

    healthy = POOLED.filter(ill="no")
    result = validated(logistic, {"b": healthy})
    assert result.metrics["observed_over_expected"] == 0
    assert result.metrics["calibration_slope"] is result.metrics["calibration_intercept"] is None
    assert "one class" in result.warnings[0]

    result = validated(logistic, {"b": NEW["b"], "c": healthy}, compare_sites=True)
    assert result.site_metrics["c"]["calibration_slope"] is None
    assert "node 'c' has no calibration slope of its own: it has no events" in result.warnings


def test_a_model_without_coefficients_has_an_intercept_but_no_slope():
    data = {"target": "ill", "features": ["dose"]}
    model = fitted("logistic", data, penalties=[{"type": "l1", "weight": 9}])
    result = validated(model, NEW)
    share = (POOLED["ill"] == "yes").mean()
    expected = np.log(share / (1 - share)) - model["intercept"]
    assert result.metrics["calibration_intercept"] == approx(expected)
    assert result.metrics["calibration_slope"] is None
    assert [group.rows for group in result.calibration] == [250]


def test_the_command_prints_and_saves_the_study(logistic, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.json").write_text(json.dumps(logistic))
    for name, table in NEW.items():
        table.rename({"ill": "sick"}).write_csv(f"{name}.csv")
    command = ["validate", "m.json", "b.csv", "c.csv", "--target", "sick", "--where", "age > 50"]
    saved = ["--out", "v.json", "--csv", "v.csv", "--report", "v.html", "--save-spec", "s.yaml"]
    assert main([*command, *saved]) == 0
    result = json.loads((tmp_path / "v.json").read_text())
    expected = validated(logistic, {k: own.filter(pl.col("age") > 50) for k, own in NEW.items()})
    assert result["metrics"] == approx(expected.metrics)
    assert result["site_flow"]["b"]["read"] == 150
    assert f"{expected.metrics['calibration_slope']:.3f} (" in capsys.readouterr().out
    assert "perfect calibration" in (tmp_path / "v.html").read_text()
    lines = list(csv.DictReader((tmp_path / "v.csv").read_text().splitlines()))
    values = {(line["site"], line["group"], line["measure"]): line["value"] for line in lines}
    assert float(values["c", "", "brier"]) == result["site_metrics"]["c"]["brier"]
    assert float(values["", "10", "observed"]) == result["calibration"][9]["observed"]

    assert main(["solve", "s.yaml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["metrics"] == result["metrics"]
    assert main([*command, "--out", "m.json"]) == 2
    assert "will not write over m.json" in capsys.readouterr().err
