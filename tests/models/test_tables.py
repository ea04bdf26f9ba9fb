"""Tables of unpenalised fits, against statsmodels on the pooled rows."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import dfal
from tests.models.studies import design, lasso, spec_of, study
from tests.solver.families import efron_terms

LOG = sm.families.links.Log()
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, 1.5),
}


def with_intercept(frame):
    return design(frame).assign(**{"(intercept)": 1.0})


def column(result, key, names):
    return [result.inference.terms[name][key] for name in names]


def assert_table(result, pooled, names):
    assert result.status == "converged"
    assert result.inference.terms.keys() == set(names)
    limits = np.reshape(pooled.conf_int(), (-1, 2)).T
    figures = pooled.params, pooled.bse, pooled.tvalues, pooled.pvalues
    expected = [*(np.asarray(each).T.ravel() for each in figures), *limits]
    keys = "estimate", "standard_error", "statistic", "p_value", "lower", "upper"
    for key, values in zip(keys, expected, strict=True):
        assert column(result, key, names) == pytest.approx(values, rel=1e-4, abs=1e-7), key


@pytest.mark.parametrize("kind", ["model", "robust", "by_site"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_a_generalised_linear_model_with_weights_and_an_offset(loss, kind):
    frame = study(loss)
    X, roles = with_intercept(frame), {"weights": "w", "offset": "shift"}
    result = dfal.solve(spec_of(frame, loss, roles, inference=kind, standardize=True))
    model = sm.GLM(frame.y, X, FAMILIES[loss], frame["shift"], var_weights=frame.w)
    groups = {"groups": frame.site.factorize()[0], "use_correction": False}
    options = {
        "model": {"use_t": loss not in ("logistic", "poisson")},
        "robust": {"cov_type": "HC0"},
        "by_site": {"cov_type": "cluster", "cov_kwds": groups},
    }
    pooled, table = model.fit(tol=1e-13, **options[kind]), result.inference
    if kind == "by_site":
        assert column(result, "standard_error", X) == pytest.approx(1.5**0.5 * pooled.bse, rel=1e-4)
        assert "there are 3" in result.warnings[-1]
    else:
        assert_table(result, pooled, list(X))
    assert [table.deviance, table.null_deviance] == pytest.approx(
        [pooled.deviance, pooled.null_deviance]
    )
    assert table.dispersion == pytest.approx(pooled.scale, rel=1e-6)
    assert result.coefficients == column(result, "estimate", result.features)


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "gamma"])
def test_the_log_likelihood_is_the_densitys(loss):
    frame = study(loss)
    result = dfal.solve(spec_of(frame, loss, inference="model"))
    scored, y, scale = dfal.predict(result, frame), frame.y, result.inference.deviance / len(frame)
    mean = np.array(scored.probabilities or scored.predictions)
    density = {
        "squared": lambda: stats.norm.logpdf(y, mean, scale**0.5),
        "logistic": lambda: stats.bernoulli.logpmf(y, mean),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "gamma": lambda: stats.gamma.logpdf(y, 1 / scale, scale=mean * scale),
    }[loss]().sum()
    assert result.inference.log_likelihood == pytest.approx(density)
    assert result.inference.aic == pytest.approx(2 * (5 + (loss in ("squared", "gamma")) - density))


@pytest.mark.parametrize("kind", ["model", "robust"])
def test_many_classes_are_compared_with_the_first(kind):
    frame = study("multinomial")
    X = with_intercept(frame)
    result = dfal.solve(spec_of(frame, "multinomial", inference=kind))
    pooled = sm.MNLogit(frame.y, X).fit(disp=0, cov_type="HC0" if kind == "robust" else "nonrobust")
    assert_table(result, pooled, [f"{label}:{name}" for label in (1, 2) for name in X])
    assert result.inference.log_likelihood == pytest.approx(pooled.llf)
    assert result.inference.null_deviance == pytest.approx(-2 * pooled.llnull)
    assert not any(result.class_coefficients["0"])
    chances = list(dfal.predict(result, frame).class_probabilities.values())
    assert np.transpose(chances) == pytest.approx(pooled.predict(X).to_numpy(), abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "dfal"])
def test_each_site_is_a_stratum_of_a_cox_model(method):
    frame = study("cox")
    X = design(frame)
    result = dfal.solve(
        spec_of(frame, "cox", {"offset": "shift"}, inference="model"), method=method
    )
    keys = {"strata": frame.site.to_numpy(), "offset": frame["shift"].to_numpy(), "ties": "efron"}
    pooled = sm.PHReg(frame.y, X, frame.died, **keys).fit()
    assert_table(result, pooled, list(X))
    assert result.inference.log_likelihood == pytest.approx(pooled.llf)
    assert result.intercept == 0
    hazards = np.exp(X @ pooled.params + frame["shift"])
    assert dfal.predict(result, frame).predictions == pytest.approx(hazards, rel=1e-4)


def test_a_cox_models_robust_errors_are_the_infinitesimal_jackknifes():
    """Without ties, a row's influence is the derivative of the estimates in its weight."""
    frame = study("cox", rows=45)
    frame["y"] += np.arange(45) / 100

    def fit(w, kind="model"):
        return dfal.solve(spec_of(frame.assign(w=w), "cox", {"weights": "w"}, inference=kind))

    result = fit(frame.w, "robust")
    moves = [
        np.subtract(*(fit(frame.w * (1 + s * h)).coefficients for s in (1, -1)))
        for h in 0.01 * np.eye(45)
    ]
    expected = np.linalg.norm(moves, axis=0) / 0.02
    assert column(result, "standard_error", result.features) == pytest.approx(expected, rel=1e-3)


def test_weights_enter_efrons_likelihood_as_in_r():
    frame = study("cox")
    result = dfal.solve(spec_of(frame, "cox", {"weights": "w"}, inference="model"))
    t, w, died = (
        design(frame).to_numpy() @ result.coefficients,
        frame.w.to_numpy(),
        frame.died.to_numpy(),
    )
    terms = efron_terms(frame.y.to_numpy(), died, w, frame.site.to_numpy())
    expected = w * died @ t - sum(c * np.log(c * factors @ np.exp(t)) for c, factors in terms)
    assert result.inference.log_likelihood == pytest.approx(expected)


def test_an_intercept_for_each_site_with_an_exposure_and_a_reference():
    frame = study("poisson")
    roles = {"exposure": "years", "reference": {"Ward": "C"}}
    result = dfal.solve(spec_of(frame, "poisson", roles, inference="model", intercept="per-site"))
    sites = {f"(intercept:{site})": 1.0 * (frame.site == site) for site in set(frame.site)}
    X = design(frame, first=0).drop(columns="ward=c").assign(**sites)
    pooled = sm.GLM(frame.y, X, FAMILIES["poisson"], exposure=frame.years).fit()
    assert_table(result, pooled, list(X))
    west = frame.site == "west"
    saved = dfal.Result.model_validate_json(result.model_dump_json())
    assert (saved.format, saved.encoding["schema"]["format"]) == (2, 3)
    assert dfal.predict(saved, frame[west], site="west").predictions == pytest.approx(
        pooled.mu[west], rel=1e-6
    )
    with pytest.raises(dfal.InputError, match="set 'site' to one of 'north', 'south', 'west'"):
        dfal.predict(saved, frame)
    with pytest.raises(dfal.InputError, match="no column 'years', which the model needs"):
        dfal.predict(saved, frame.drop(columns="years"), site="west")


def test_a_loose_tolerance_does_not_blur_the_table():
    frame = study("logistic", rows=5000)
    result = dfal.solve(
        spec_of(frame, "logistic", inference="model", solver={"method": "dfal", "tolerance": 1e-2})
    )
    assert_table(result, sm.Logit(frame.y, X := with_intercept(frame)).fit(disp=0), list(X))


@pytest.mark.parametrize("loss", ["squared", "poisson", "cox"])
def test_collinear_columns_are_named_and_the_others_keep_their_errors(loss):
    frame = study(loss).assign(one=1.0)
    frame["months"], frame["size"] = 12 * frame.age + 3, frame.site.str.len() * (loss == "cox")
    plain = dfal.solve(spec_of(frame, loss, inference="model"))
    features = {"features": ["age", "dose", "ward", "months", "one", "size"]}
    result = dfal.solve(spec_of(frame, loss, features, inference="model"))
    unknown = {name for name, term in result.inference.terms.items() if term.standard_error is None}
    assert unknown - {"(intercept)"} == {"age", "months", "one", "size"}
    assert unknown == set(result.inestimable)
    assert column(result, "estimate", unknown) == [None] * len(unknown)
    assert "'age', 'months', 'one'" in result.warnings[-1]
    kept = ["dose", "ward=b"]
    assert column(result, "p_value", kept) == pytest.approx(
        column(plain, "p_value", kept), rel=1e-4
    )


def test_collinear_columns_are_named_after_newton_hands_a_path_over():
    frame = study("poisson")
    frame["months"] = 12 * frame.age + 3
    features = {"features": ["age", "dose", "months"]}
    penalised = lasso(feature_weights={"age": 0, "months": 0})
    result = dfal.solve(spec_of(frame, "poisson", features, path={"count": 3}, **penalised))
    assert result.status == "converged" and result.choices["handed_over"]
    assert set(result.inestimable) == {"age", "months"}
    assert "'age', 'months' are collinear" in result.warnings[-1]


@pytest.mark.parametrize("method", ["auto", "dfal"])
@pytest.mark.parametrize(
    ("loss", "outcome"), [("poisson", "y"), ("tweedie", "y"), ("multinomial", "y"), ("cox", "died")]
)
def test_a_level_without_an_outcome_has_no_estimate(loss, outcome, method):
    frame = study(loss)
    frame.loc[frame.ward == "c", outcome] = 0
    result = dfal.solve(spec_of(frame, loss, inference="model"), method=method)
    assert (result.status, result.inference) == ("no_optimum", None)
    assert "ward=c'" in result.warnings[-1]
    assert dfal.solve(spec_of(frame, loss, **lasso()), method=method).status == "converged"


@pytest.mark.parametrize(
    ("loss", "keys", "reason"),
    [
        ("squared", lasso(), "the usual intervals would be wrong"),
        ("squared", {"constraints": [{"type": "box", "lower": 0}]}, "without constraints"),
        ("huber", {}, "needs a likelihood"),
        ("quantile", {}, "needs a likelihood"),
        ("squared", {"solver": {"share": "scales"}}, "set solver.share to covariance"),
    ],
)
def test_a_table_that_would_be_wrong_is_refused(loss, keys, reason):
    with pytest.raises(dfal.InputError, match=reason):
        dfal.solve(spec_of(study(loss), loss, inference="model", **keys))


def test_a_table_of_millions_of_rows_takes_no_more_sums_than_a_small_one():
    """A million equal losses round the same way, and once hid every gain from the line search."""

    def fitted(rows):
        random = np.random.default_rng(rows)
        x = random.normal(size=(rows, 1))
        y = 1.0 * (random.logistic(size=rows) < x[:, 0] + 0.15)
        nodes = [{"name": str(k), "data": {"X": x[k::2], "y": y[k::2]}} for k in range(2)]
        result = dfal.solve({"nodes": nodes, "loss": {"type": "logistic"}, "inference": "model"})
        share = y.mean()
        null_deviance = -2 * rows * (share * np.log(share) + (1 - share) * np.log(1 - share))
        assert result.inference.null_deviance == pytest.approx(null_deviance, rel=1e-9)
        return result

    assert fitted(1_500_000).messages <= 1.3 * fitted(2000).messages
