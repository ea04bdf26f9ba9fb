"""The covariance matrix and tests of whole terms, against statsmodels on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import dfal
from dfal.studies.statistics import reduced_models, table
from dfal_api.presenting.exhibits.term_tests import exhibits
from tests.models.studies import design, spec_of, study

LOG = sm.families.links.Log()
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, 1.5),
}
TERMS = {"age": ["age"], "dose": ["dose"], "ward": ["ward=b", "ward=c"]}


def solve(frame, loss, roles=(), **keys):
    result = dfal.solve(spec_of(frame, loss, roles, **{"inference": "model", "tests": True} | keys))
    assert result.status == "converged"
    return result


def with_formula(frame, formula, **keys):
    return solve(frame, "logistic", data={"formula": formula}, **keys)


def with_intercept(frame):
    return design(frame).assign(**{"(intercept)": 1.0})


def covariance_of(result, names):
    return pd.DataFrame(result.inference.covariance).loc[names, names].to_numpy(float)


def wald(estimates, covariance, names):
    return estimates[names] @ np.linalg.solve(covariance.loc[names, names], estimates[names])


@pytest.mark.parametrize("loss", FAMILIES)
def test_each_term_of_a_generalised_linear_model(loss):
    frame = study(loss)
    frame["w"] = np.ceil(frame.w)
    X = with_intercept(frame)
    result = solve(frame, loss, {"weights": "w", "offset": "shift"}, standardize=True)

    def fit(columns):
        model = sm.GLM(frame.y, columns, FAMILIES[loss], frame["shift"], var_weights=frame.w)
        return model.fit(tol=1e-13)

    full = fit(X)
    assert covariance_of(result, list(X)) == pytest.approx(full.cov_params().to_numpy(), rel=1e-4)
    for term, names in TERMS.items():
        deviance = fit(X.drop(columns=names)).deviance
        ratio = (deviance - full.deviance) / full.scale
        if loss == "squared":
            ratio = len(frame) * np.log(deviance / full.deviance)
        statistic = wald(full.params, full.cov_params(), names)
        assert result.inference.tests[term].model_dump() == pytest.approx(
            {
                "degrees_of_freedom": len(names),
                "likelihood_ratio": ratio,
                "likelihood_ratio_p_value": stats.chi2.sf(ratio, len(names)),
                "wald": statistic,
                "wald_p_value": stats.chi2.sf(statistic, len(names)),
            },
            rel=1e-4,
        )


@pytest.mark.parametrize("kind", ["model", "robust"])
def test_the_sites_own_intercepts_covary_with_all_terms(kind):
    frame = study("poisson")
    sites = pd.get_dummies(frame.site, dtype=float).rename(columns="(intercept:{})".format)
    X = sites.join(design(frame))
    result = solve(frame, "poisson", inference=kind, intercept="per-site")
    options = {"cov_type": "HC0"} if kind == "robust" else {}
    full = sm.GLM(frame.y, X, FAMILIES["poisson"]).fit(tol=1e-13, **options)
    assert covariance_of(result, list(X)) == pytest.approx(full.cov_params().to_numpy(), rel=1e-5)
    ward = result.inference.tests["ward"]
    assert ward.wald == pytest.approx(wald(full.params, full.cov_params(), TERMS["ward"]))
    assert (ward.likelihood_ratio is None) == (kind == "robust")


@pytest.mark.parametrize("baseline", ["per-site", "shared"])
def test_a_cox_model(baseline):
    frame = study("cox")
    X = design(frame)
    strata = frame.site.to_numpy() if baseline == "per-site" else None
    result = solve(frame, "cox", **({} if baseline == "per-site" else {"baseline": baseline}))
    full, reduced = (
        sm.PHReg(frame.y, columns, frame.died, strata=strata, ties="efron").fit()
        for columns in (X, X[["age", "dose"]])
    )
    assert covariance_of(result, list(X)) == pytest.approx(full.cov_params(), rel=1e-5)
    ratio = result.inference.tests["ward"].likelihood_ratio
    assert ratio == pytest.approx(2 * (full.llf - reduced.llf))


def test_a_term_has_a_coefficient_for_each_class_but_the_first():
    frame = study("multinomial")
    X = with_intercept(frame)
    result = solve(frame, "multinomial")
    full, reduced = (
        sm.MNLogit(frame.y, columns).fit(disp=0) for columns in (X, X.drop(columns=TERMS["ward"]))
    )
    names = [f"{label}:{name}" for label in list(result.class_intercepts)[1:] for name in X]
    assert covariance_of(result, names) == pytest.approx(full.cov_params().to_numpy(), rel=1e-5)
    ward = result.inference.tests["ward"]
    assert ward.degrees_of_freedom == 4
    assert ward.likelihood_ratio == pytest.approx(2 * (full.llf - reduced.llf))


def test_only_what_can_be_estimated_counts():
    """The reference cell of the interaction is empty, and one column doubles another."""
    frame = study("logistic").assign(twice=lambda rows: 2 * rows.age)
    frame = frame[(frame.ward != "a") | (frame.fold != "x")]
    result = with_formula(frame, "y ~ age + twice + ward * fold")
    full, reduced = (
        sm.GLM.from_formula(formula, frame, family=FAMILIES["logistic"]).fit()
        for formula in ("y ~ age + I(ward + fold)", "y ~ age + ward + fold")
    )
    tests = result.inference.tests
    assert tests["ward:fold"].degrees_of_freedom == 3
    assert tests["ward:fold"].likelihood_ratio == pytest.approx(reduced.deviance - full.deviance)
    assert set(tests["twice"].model_dump().values()) == {0, None}
    assert set(result.inference.covariance["age"].values()) == {None}
    assert "A term inside an interaction (ward, fold) is" in exhibits(result)[0].note


def test_three_sites_cannot_give_a_clustered_test_of_three_coefficients():
    result = with_formula(study("logistic"), "y ~ poly(age, 3) + dose", inference="by_site")
    tests = result.inference.tests
    assert tests["poly(age, 3)"].wald is None
    assert tests["dose"].wald == pytest.approx(result.inference.terms["dose"].statistic ** 2)
    (exhibit,) = exhibits(result)
    assert exhibit.table[:2] == [["term", "df", "Wald", "p"], ["poly(age, 3)", "3", "-", "-"]]


def test_an_exact_fit_has_no_tests():
    frame = study("squared").assign(y=lambda rows: 2 * rows.age)
    test = solve(frame, "squared").inference.tests["dose"]
    assert (test.likelihood_ratio, test.wald) == (None, None)


def test_many_terms_share_their_sums_and_can_do_without_their_own_hessians(monkeypatch):
    frame = study("logistic")
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(frame), 20))).add_prefix("x")
    frame = frame.join(noise)
    formula = f"y ~ age + {' + '.join(noise)}"
    usual = with_formula(frame, formula)
    assert usual.sums <= with_formula(frame, formula, tests=False).sums + 5
    monkeypatch.setattr(reduced_models, "_LARGEST_REPLY", 0)
    monkeypatch.setattr(reduced_models, "_MOST_FITS", 8)
    monkeypatch.setattr(table, "MOST_COVARIED", 21)
    wide = with_formula(frame, formula)
    assert wide.inference.covariance is None
    for name, test in usual.inference.tests.items():
        assert wide.inference.tests[name].model_dump() == pytest.approx(test.model_dump(), abs=1e-7)


def test_a_reduced_fit_that_is_cut_off_gives_no_ratio(monkeypatch):
    monkeypatch.setattr(reduced_models, "_MOST_SUMS", 1)
    result = solve(study("poisson"), "poisson")
    assert result.inference.tests["ward"].likelihood_ratio is None
    assert "there is no likelihood ratio for" in result.warnings[-1]
