"""Late entry, strata and the test of proportional hazards, with a baseline for each site.

R's values are of `cohort()`, with `strata(site)` added to each formula:

    fit <- coxph(formula, weights = w, robust = FALSE)
    cox.zph(fit, transform = "identity"); concordance(fit)
"""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.optimize import minimize

import dfal
from tests.policy.clinic import Clinic, job
from tests.studies.shared_cohort import cohort, log_likelihood, spec_of

TABLE = cohort()
FULL = "Surv(entry, days, died) ~ age + dose + strata(ward) + offset(shift)"
FROM_R = {
    "Surv(days, died) ~ age + dose": (
        [0.0192708845, -0.44517107],
        [0.0104040503, 0.0867307446],
        [6.48433373, 5.27229814, 11.4269594],
        0.597133758,
    ),
    "Surv(entry, days, died) ~ age + dose": (
        [0.00566320961, -0.308438888],
        [0.010639365, 0.0895140482],
        [5.61758422, 7.32998385, 12.8171258],
        0.549162011,
    ),
    "Surv(days, died) ~ age + dose + strata(ward)": (
        [0.0181794872, -0.394929485],
        [0.0104394768, 0.0866502531],
        [8.9564888, 3.91017109, 12.0463416],
        0.609769335,
    ),
    FULL: (
        [0.00369668173, -0.273977348],
        [0.01086221, 0.0857835572],
        [6.0463126, 6.45575747, 12.6285752],
        0.615886416,
    ),
}


def fit(formula=FULL, table=TABLE, data=(), **keys):
    spec = spec_of(table, formula, baseline="per-site", **keys)
    spec["data"] |= dict(data)
    return dfal.solve(spec)


@pytest.mark.parametrize("formula", FROM_R)
def test_the_table_and_its_tests_are_rs(formula):
    estimates, errors, statistics, concordance = FROM_R[formula]
    result = fit(formula, inference="model", tests=True)
    terms = result.inference.terms.values()
    assert [term.estimate for term in terms] == approx(estimates, rel=1e-6)
    assert [term.standard_error for term in terms] == approx(errors, rel=1e-6)
    tests = result.inference.proportional_hazards
    assert list(tests) == ["age", "dose", "(all)"]
    assert [test.statistic for test in tests.values()] == approx(statistics, rel=1e-6)
    assert result.metrics["concordance"] == approx(concordance)


def test_the_keys_mean_what_the_formula_does():
    roles = {"target": "days", "event": "died", "entry": "entry", "strata": ["ward"]}
    result = fit(None, data=roles | {"offset": "shift", "features": ["age", "dose"]})
    assert result.coefficients == approx(FROM_R[FULL][0], rel=1e-3)


def test_a_stratum_far_below_another_does_not_underflow():
    lowered = TABLE.with_columns(shift=pl.col("shift") - 2000 * (pl.col("ward") == "a"))
    assert fit(table=lowered, inference="model").coefficients == approx(FROM_R[FULL][0], rel=1e-6)


@pytest.mark.parametrize("method", ["newton", "dfal", "edge-admm"])
def test_a_lasso_is_the_best_one(method):
    def objective(beta):
        sites = TABLE.partition_by("site")
        likelihood = sum(log_likelihood(rows, [*beta, 0]) for rows in sites)
        return -likelihood / TABLE["w"].sum() + 0.03 * np.abs(beta).sum()

    best = minimize(objective, [0.01, -0.2], method="Nelder-Mead", options={"xatol": 1e-8})
    solver = {"method": method, "tolerance": 1e-9}
    result = fit(penalties=[{"type": "l1", "weight": 0.03}], standardize=False, solver=solver)
    assert result.status == "converged"
    assert result.coefficients == approx(best.x, abs=1e-4)


def test_a_row_that_is_never_at_risk_is_refused_or_dropped():
    first = pl.int_range(pl.len()) == 0
    table = TABLE.with_columns(entry=pl.when(first).then("days").otherwise("entry"))
    with pytest.raises(dfal.InputError, match=r"node 'site0'.*column 'entry'.*never at risk"):
        fit(table=table)
    result = fit(table=table, data={"on_missing": "drop"})
    assert result.site_rows["site0"] == 49
    assert "never at risk" in result.warnings[0]


def test_a_column_that_is_constant_in_each_stratum_has_no_estimate():
    table = TABLE.with_columns(in_a=(pl.col("ward") == "a").cast(int))
    result = fit(f"{FULL} + in_a", table, inference="model", tests=True)
    assert result.inestimable == ["in_a"]
    assert result.inference.proportional_hazards["in_a"].statistic is None


def test_a_policy_counts_strata_as_it_counts_levels(tmp_path):
    roles = {"target": "survey_weight", "event": "ill"}
    assert "'min_count'" in Clinic(tmp_path).refusal(job("cox", strata=["diagnosis"], **roles))
