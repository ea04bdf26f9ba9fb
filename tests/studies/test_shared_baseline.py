"""A Cox model with one baseline hazard for all sites.

R's values are of this fit to `cohort()`, with 800 taken off the offsets:

    fit <- coxph(Surv(entry, days, died) ~ age + dose + rural + strata(ward) + offset(shift),
                 weights = w)
"""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import dfal
from dfal.driver.newton import working_set
from dfal_api.presenting import wording
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.errors import InputError
from dfal_workers.protocol.loss import SumLoss
from dfal_workers.protocol.setup import EvaluateIntercept
from dfal_workers.protocol.shared_baseline import RiskGrid
from dfal_workers.protocol.statistics import SumInfluence
from dfal_workers.sums.risk_membership import RiskMembership
from tests.solver.spying import Spy, run_spec
from tests.studies.shared_cohort import FULL, cohort, log_likelihood, spec_of

TABLE = cohort()
ESTIMATES = [0.00670592149, -0.281647161, 0.964408941]


def column(result, name):
    return [getattr(term, name) for term in result.inference.terms.values()]


def objective(coefficients, penalty, table=TABLE):
    """As the fit's, but for a constant."""
    return -log_likelihood(table, coefficients) / table["w"].sum() + penalty(coefficients)


def best(penalty):
    options = {"xatol": 1e-7, "fatol": 1e-12}
    return minimize(objective, ESTIMATES, penalty, method="Nelder-Mead", options=options)


@pytest.fixture(scope="module")
def spied():
    spy = Spy()
    spec = spec_of(TABLE, inference="model", tests=True, times=[0.5, 3, 10, 100])
    return run_spec(spec, spy)[0], spy


def test_the_table_is_rs(spied):
    result, spy = spied
    assert result.status == "converged" and result.gap < 1e-10
    assert column(result, "estimate") == pytest.approx(ESTIMATES, rel=1e-6)
    errors = [0.00988750682, 0.0852346551, 0.178293854]
    assert column(result, "standard_error") == pytest.approx(errors, rel=1e-6)
    assert result.inference.log_likelihood == pytest.approx(-557.295575, abs=1e-5)
    ratios = [test.likelihood_ratio for test in result.inference.tests.values()]
    assert ratios == pytest.approx([0.456494192, 11.2914666, 30.0175424], rel=1e-6)  # drop1(fit)
    assert result.sums < 60
    assert not spy.sent(SumLoss | EvaluateIntercept | SumInfluence)


def test_proportional_hazards_are_tested_as_in_r(spied):
    """cox.zph(fit, transform = "identity")"""
    tests = spied[0].inference.proportional_hazards
    expected = {"age": 1.86229744, "dose": 8.33257074, "rural": 1.37700812, "(all)": 10.4554217}
    assert {name: test.statistic for name, test in tests.items()} == pytest.approx(expected)


def test_the_result_says_what_is_shared_and_what_is_not(spied):
    result, _ = spied
    facts = dict(wording.model_facts(result))
    assert facts["baseline hazard"] == "shared by all sites, with one for each level of ward"
    assert "of comparable pairs within sites" in wording.quality(result)


def test_survival_is_survfits_until_the_last_follow_up(spied):
    """summary(survfit(fit, newdata = d[1:2, ]), times = c(0.5, 3, 10))"""
    result, _ = spied
    found = dfal.predict(result, TABLE.head(2), times=[0.5, 3, 10, 100]).survival
    in_b, in_a = np.array(list(found.values()), dtype=float).T
    assert in_b[:3] == pytest.approx([1, 0.894373493, 0.70918231], rel=1e-6)
    assert in_a[:3] == pytest.approx([1, 0.408518137, 0.102005685], rel=1e-6)
    assert np.isnan(in_b[3]) and 0 <= in_a[3] < in_a[2]


@pytest.mark.parametrize(
    ("kind", "errors"),
    [
        ("robust", [0.0139656012, 0.119407377, 0.263111893]),  # cluster = seq_along(site)
        # cluster = site, which lacks the factor G/(G − 1) on the variance
        ("by_site", np.sqrt(3 / 2) * np.array([0.00363241777, 0.0591307709, 0.764967167])),
    ],
)
def test_robust_errors_are_rs(kind, errors):
    result = dfal.solve(spec_of(TABLE, inference=kind))
    assert column(result, "standard_error") == pytest.approx(errors, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "norm", "largest_block"), [("l1", 1, 1024), ("l1", 1, 0), ("linf", np.inf, 1024)]
)
def test_a_penalised_fit_is_within_its_gap_of_the_optimum(kind, norm, largest_block, monkeypatch):
    """By the Hessian, by products with it, and by exact steps."""
    monkeypatch.setattr(working_set, "LARGEST_BLOCK", largest_block)
    penalties = [{"type": kind, "weight": 0.03}]
    spec = spec_of(TABLE, penalties=penalties, standardize=False, solver={"tolerance": 1e-4})
    result = dfal.solve(spec)

    def penalty(coefficients):
        return 0.03 * np.linalg.norm(coefficients, norm)

    assert result.status == "converged" and result.gap <= 1e-4 * result.objective
    excess = objective(result.coefficients, penalty) - best(penalty).fun
    assert -1e-9 <= excess <= result.gap + 1e-12


@pytest.mark.parametrize("kind", ["ridge", "linf"])
def test_a_fold_is_scored_by_what_it_adds_to_the_likelihood(kind):
    table = TABLE.with_columns(fold=pl.int_range(len(TABLE)) % 2)
    keys = {"penalties": [{"type": kind, "weight": 0.01}], "standardize": False}
    folds = {"path": {"weights": [0.01]}, "cross_validation": {"by": "fold"}}
    result = dfal.solve(spec_of(table, **keys, **folds))

    def loss(rows, coefficients):
        """The cox loss divides each risk set's sum by its events' mean weight."""
        sets = rows.filter(died=1).group_by("ward", "days")
        total, mean = sets.agg(total=pl.sum("w"), mean=pl.mean("w"))["total", "mean"].to_numpy().T
        return -log_likelihood(rows, coefficients) - total @ np.log(mean)

    scores = []
    for training in table.partition_by("fold"):
        model = dfal.solve(spec_of(training, **keys)).coefficients
        added = loss(table, model) - loss(training, model)
        scores.append(added / (table["w"].sum() - training["w"].sum()))
    assert result.status == "converged"
    assert result.validation.mean == pytest.approx([np.mean(scores)], rel=1e-4)


def test_a_column_that_the_strata_determine_has_no_estimate():
    table = TABLE.with_columns(in_a=(pl.col("ward") == "a").cast(int))
    result = dfal.solve(spec_of(table, f"{FULL} + in_a", inference="model"))
    assert result.inestimable == ["in_a"]
    assert column(result, "estimate")[:3] == pytest.approx(ESTIMATES, rel=1e-6)
    assert result.inference.terms["in_a"].standard_error is None


@pytest.mark.parametrize(
    "marked",
    [pl.col("site") == 0, pl.col("days") == 1],
    ids=["a site without events", "a few rows that one step leaps past"],
)
def test_separation_across_sites_is_no_optimum(marked):
    table = cohort(count=600).with_columns(
        days=pl.when(pl.int_range(600) < 3).then(1).otherwise(pl.col("days") + 1),
        died=pl.when(pl.int_range(600) == 1).then(1).otherwise("died"),
    )
    table = table.with_columns(marked=marked.cast(int))
    result = dfal.solve(spec_of(table, "Surv(days, died) ~ dose + marked", weights=None))
    assert result.status == "no_optimum" and result.gap is None
    assert any("column 'marked' separates" in warning for warning in result.warnings)


def test_a_limit_of_rounds_is_no_success():
    result = dfal.solve(spec_of(TABLE, solver={"max_rounds": 2}))
    assert result.status == "max_rounds"


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"solver": {"method": "dfal"}}, "solver.method"),
        ({"solver": {"preset": "paper"}}, "solver.preset"),
        ({"solver": {"share": "scales", "rho": 1}}, "solver.share.* and .*solver.rho"),
        ({"links": {"drop": 0.1}}, "links"),
    ],
)
def test_what_needs_the_nodes_rounds_is_refused_before_any_data_is_read(keys, named):
    spy = Spy()
    with pytest.raises(InputError, match=f"a shared 'baseline' needs.*leave out .*{named}"):
        run_spec(spec_of(TABLE, **keys), spy)
    assert not spy.calls


@pytest.mark.parametrize("count", [1, 2, 7, 16])
def test_a_risk_set_keeps_its_digits_beside_huge_risks_that_enter_later(count):
    random = np.random.default_rng(count)
    entries = random.integers(0, count, 50)
    times = entries + random.integers(1, count + 1, 50)
    events = random.random(50) < 0.5
    grid = np.arange(1.0, count + 1)
    cells = RiskGrid(grid, 1, np.arange(count), 0.0)
    events &= times <= count
    sets = RiskMembership(cells, FollowUp(1.0 * times, events, 1.0 * entries))
    ends = events[:, None] & (times[:, None] == grid)
    sides = np.array(((entries[:, None] < grid) & (grid <= times[:, None]) & ~ends, ends))
    risks = 1e15**entries
    np.testing.assert_allclose(sets.sum_by_set(risks), risks @ sides, rtol=1e-14)
    hazards = np.array((1e-15**grid, 0.5e-15**grid))
    by_row = np.einsum("sij,sj->i", sides, hazards)
    np.testing.assert_allclose(sets.sum_by_row(hazards), by_row, rtol=1e-14)
