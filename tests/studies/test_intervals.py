"""Intervals on predictions, against statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import sparse
from scipy.stats import norm

import dfal
from dfal.result import SurvivalResult
from dfal_api.cli import main
from dfal_workers.errors import InputError
from tests.studies.predicted import cohort, stored_fit

ROWS = cohort()
NEW = ROWS[ROWS.site == "south"].head(8)


def bounds(result, rows=NEW, **options):
    prediction = dfal.predict(result, rows, interval=True, **options)
    return np.array([prediction.lower, prediction.upper], dtype=float).T


@pytest.fixture(scope="module")
def linear():
    return stored_fit(ROWS, "squared", "level ~ x * arm", {"weights": "w"})


def test_a_dispersed_family_has_intervals_by_t(linear):
    pooled = smf.wls("level ~ x * arm", ROWS, weights=ROWS.w).fit()
    np.testing.assert_allclose(bounds(linear), pooled.get_prediction(NEW).conf_int(), atol=1e-7)


@pytest.mark.parametrize(("errors", "theirs"), [("model", "nonrobust"), ("robust", "HC0")])
def test_probabilities_with_an_intercept_for_each_site(errors, theirs):
    result = stored_fit(ROWS, "logistic", "ill ~ x + arm", intercept="per-site", inference=errors)
    pooled = smf.glm("ill ~ x + arm + site", ROWS, family=sm.families.Binomial())
    expected = pooled.fit(cov_type=theirs).get_prediction(NEW).conf_int()
    np.testing.assert_allclose(bounds(result, site="south"), expected, rtol=1e-6)


def test_offsets_and_exposure_shift_the_interval():
    result = stored_fit(ROWS, "poisson", "visits ~ x + offset(o)", {"exposure": "years"})
    offsets = ROWS.o + np.log(ROWS.years)
    pooled = smf.glm("visits ~ x", ROWS, family=sm.families.Poisson(), offset=offsets).fit()
    expected = pooled.get_prediction(NEW, offset=offsets[NEW.index].to_numpy()).conf_int()
    np.testing.assert_allclose(bounds(result), expected, rtol=1e-6)
    assert bounds(result, NEW.assign(years=0.0)).tolist() == [[0, 0]] * len(NEW)


@pytest.mark.parametrize(("far", "origin"), [(3, 0), (1e6, 1e6 + ROWS.x.mean())])
def test_a_relative_hazard_has_the_interval_of_its_own_contrast(far, origin):
    result = stored_fit(ROWS.assign(x=ROWS.x + far), "cox", "Surv(days, died) ~ x")
    pooled = sm.PHReg(ROWS.days, ROWS[["x"]], ROWS.died, strata=ROWS.site, ties="efron").fit()
    ends = pooled.params + norm.ppf([0.025, 0.975]) * pooled.bse
    expected = np.sort(np.exp(np.outer(NEW.x + far - origin, ends)))
    np.testing.assert_allclose(bounds(result, NEW.assign(x=NEW.x + far)), expected, rtol=1e-5)


def test_a_column_far_from_zero_loses_no_digits():
    result = stored_fit(ROWS.assign(x=ROWS.x + 1e9), "squared", "level ~ x + arm")
    expected = smf.ols("level ~ x + arm", ROWS).fit().get_prediction(NEW).conf_int()
    np.testing.assert_allclose(bounds(result, NEW.assign(x=NEW.x + 1e9)), expected, atol=1e-5)


def test_a_variance_that_rounding_swamps_is_null():
    """Without an intercept nothing can be centred."""
    rows = ROWS.assign(x=ROWS.x + 4e6, o=ROWS.o + 4e6)
    prediction = dfal.predict(stored_fit(rows, "squared", "level ~ 0 + x + o"), rows, interval=True)
    assert None in prediction.lower and "rounding swamps" in prediction.warnings[0]


def test_sparse_rows_without_an_intercept():
    X = ROWS[["x", "o"]].clip(0).to_numpy()
    data = {"X": sparse.csr_array(X), "y": ROWS.level.to_numpy()}
    keys = {"loss": {"type": "squared"}, "inference": "model", "intercept": False}
    result = dfal.solve({"data": data, **keys})
    expected = sm.OLS(ROWS.level, X).fit().get_prediction(X[:20]).conf_int()
    np.testing.assert_allclose(bounds(result, sparse.csr_array(X[:20])), expected, atol=1e-7)


def test_rows_that_the_data_cannot_support_have_none():
    rows = ROWS.assign(male=1 * (ROWS.sex == "m"))
    result = stored_fit(rows, "squared", "level ~ x + arm + sex + male")
    new = pd.DataFrame({"x": [1, 1, 1, None], "arm": list("aaza"), "sex": list("fmff")})
    new["male"] = [0, 1, 0, 0]
    prediction = dfal.predict(result, new, interval=True, on_missing="drop")
    pooled = smf.ols("level ~ x + arm + sex", rows).fit()
    lower, upper = pooled.get_prediction(new[:1]).conf_int()[0]
    assert prediction.lower == [pytest.approx(lower), None, None, None]
    assert prediction.upper == [pytest.approx(upper), None, None, None]
    assert "1 of 4 rows have no interval" in prediction.warnings[-2]
    assert "'sex=m', 'male'" in prediction.warnings[-2] and "never saw" in prediction.warnings[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: None, "needs standard errors"),
        (lambda table: table | {"covariance": None, "centring": None}, "older than 'interval'"),
        (lambda table: table | {"covariance": {}}, "damaged"),
    ],
)
def test_a_result_without_a_covariance_is_refused(linear, change, message):
    with pytest.raises(InputError, match=message):
        bounds(linear | {"inference": change(linear["inference"])})


def test_a_multinomial_model_is_refused():
    with pytest.raises(InputError, match="multinomial model gives no intervals"):
        bounds(stored_fit(ROWS, "multinomial", "arm ~ x"))


def test_the_advice_for_a_penalised_model_works(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--formula", "ill ~ x", "--out", "model.json"]
    predict = ["predict", "model.json", "rows.csv", "--interval", "--out", "risks.csv"]
    assert main([*fit, "--alpha", "0.01"]) == 0
    assert main(predict) != 0
    assert "--inference set to model" in capsys.readouterr().err
    assert main([*fit, "--inference", "model"]) == 0
    assert main(predict) == 0
    risks = pd.read_csv("risks.csv")
    assert list(risks) == ["prediction", "probability", "lower", "upper"]
    expected = smf.glm("ill ~ x", ROWS, family=sm.families.Binomial()).fit().get_prediction()
    np.testing.assert_allclose(risks[["lower", "upper"]], expected.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("kind", ["describe", "survival", "validate"])
def test_the_result_of_another_kind_of_job_is_named(kind, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps({"kind": kind}))
    for given in (
        {"kind": kind},
        tmp_path / "result.json",
        SurvivalResult.model_construct(kind=kind),
    ):
        with pytest.raises(InputError, match=f"the result of {kind}, which holds no model"):
            dfal.predict(given, NEW)
