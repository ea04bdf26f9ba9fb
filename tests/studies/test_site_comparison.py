"""Each site's own fit against statsmodels, and their summary against R's metafor."""

import numpy as np
import pytest
import statsmodels.api as sm

import dfal
from dfal.result.terms import SiteEstimate
from dfal.studies.statistics import site_fits
from dfal.studies.statistics.random_effects import summary_of_sites
from dfal_api.presenting.exhibits.site_comparison import exhibits
from tests.models.studies import design, spec_of, study
from tests.studies.test_term_tests import FAMILIES, with_intercept

NAMES = ["age", "dose", "ward=b", "ward=c"]


def compare(frame, loss, roles=(), **keys):
    keys = {"inference": "model", "compare_sites": True} | keys
    result = dfal.solve(spec_of(frame, loss, roles, **keys))
    assert result.status == "converged"
    return result


def assert_own(result, site, names, estimates, errors):
    own = [result.site_comparison[name].sites[site] for name in names]
    assert [each.estimate for each in own] == pytest.approx(list(estimates), rel=1e-4)
    assert [each.standard_error for each in own] == pytest.approx(list(errors), rel=1e-4)


def reasons(result, site):
    found = {name: result.site_comparison[name].sites[site].left_out for name in NAMES}
    return {name: reason for name, reason in found.items() if reason}


@pytest.mark.parametrize(
    ("loss", "keys"),
    [
        ("squared", {"intercept": "per-site"}),
        ("logistic", {"standardize": True}),
        ("poisson", {"inference": "robust", "intercept": "per-site"}),
        ("gamma", {}),
        ("tweedie", {"inference": "by_site"}),
    ],
)
def test_each_site_has_its_own_intercept_dispersion_and_errors(loss, keys):
    frame = study(loss)
    frame["w"] = np.ceil(frame.w)
    result = compare(frame, loss, {"weights": "w", "offset": "shift"}, **keys)
    options = {"cov_type": "HC0"} if "inference" in keys else {}
    names = NAMES if "intercept" in keys else [*NAMES, "(intercept)"]
    assert result.site_comparison.keys() == set(names)
    for site, rows in frame.groupby("site"):
        X = with_intercept(rows)
        model = sm.GLM(rows.y, X, FAMILIES[loss], rows["shift"], var_weights=rows.w)
        own = model.fit(tol=1e-13, **options)
        assert_own(result, site, names, own.params[names], own.bse[names])


@pytest.mark.parametrize("keys", [{}, {"baseline": "shared"}])
def test_a_site_has_its_own_baseline_and_needs_events(keys):
    frame = study("cox")
    frame.loc[frame.site == "west", "died"] = 0
    result = compare(frame, "cox", **keys)
    rows = frame[frame.site == "north"]
    own = sm.PHReg(rows.y, design(rows), rows.died, ties="efron").fit()
    assert_own(result, "north", NAMES, own.params, own.bse)
    assert "node 'west' for every term: it has no events" in result.warnings[-1]


def test_each_class_is_compared():
    frame = study("multinomial", rows=600)
    result = compare(frame, "multinomial")
    rows = frame[frame.site == "south"]
    X = with_intercept(rows)
    own = sm.MNLogit(rows.y, X).fit(disp=0)
    names = [f"{label}:{name}" for label in list(result.class_intercepts)[1:] for name in X]
    assert_own(result, "south", names, own.params.T.stack(), own.bse.T.stack())
    assert len(exhibits(result)) == 1 + 2 * len(NAMES)


FAULTS = {
    "level": (lambda rows: rows[rows.ward != "b"], ["ward=b"], "have the level"),
    "reference": (lambda rows: rows[rows.ward != "a"], NAMES[2:], "lacks the reference level"),
    "constant": (lambda rows: rows.assign(dose=1.1), ["dose"], "constant"),
    "collinear": (lambda rows: rows.assign(dose=rows.age / 30), NAMES[:2], "collinear"),
    "one level": (
        lambda rows: rows.assign(y=rows.y * (rows.ward != "b")),
        ["ward=b"],
        "separation",
    ),
    "separation": (lambda rows: rows.assign(y=1 * (rows.age > 60)), NAMES, "separation"),
    "no events": (lambda rows: rows.assign(y=0), NAMES, "no events"),
}


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_site_is_left_out_of_just_the_terms_that_it_cannot_estimate(fault):
    change, lost, reason = FAULTS[fault]
    frame = study("logistic")
    rows = change(frame[frame.site == "west"])
    frame = frame[frame.site != "west"].merge(rows, how="outer")
    result = compare(frame, "logistic")
    found = reasons(result, "west")
    assert list(found) == lost
    assert all(reason in text for text in found.values())
    assert any("node 'west'" in text and reason in text for text in result.warnings)
    if kept := [name for name in NAMES if name not in lost]:
        own = sm.GLM(rows.y, with_intercept(rows), FAMILIES["logistic"]).fit(tol=1e-10)
        assert_own(result, "west", kept, own.params[kept], own.bse[kept])
    term = result.site_comparison[lost[0]]
    others = {site: own for site, own in term.sites.items() if site != "west"}
    assert term.sites["west"].estimate is None
    assert term.q == summary_of_sites(others).q
    plots = {exhibit.title.split()[-1]: exhibit for exhibit in exhibits(result)}
    assert plots[lost[0]].note == f"Site west is left out: {found[lost[0]]}."


def test_a_dispersion_needs_residuals():
    frame = study("squared")
    frame = frame.drop(frame.index[frame.site == "west"][4:])
    frame.loc[frame.site == "south", "y"] = 0.1 * frame.age
    result = compare(frame, "squared")
    assert reasons(result, "west") == dict.fromkeys(NAMES, "it has too few rows")
    assert reasons(result, "south") == dict.fromkeys(NAMES, "its rows are fitted exactly")
    age = result.site_comparison["age"]
    assert age.estimate == pytest.approx(age.sites["north"].estimate)
    assert [age.tau2, age.q, age.q_p_value, age.i2] == [None] * 4


def test_a_fit_that_is_cut_off_does_not_count(monkeypatch):
    monkeypatch.setattr(site_fits, "_MOST_SUMS", 1)
    result = compare(study("poisson"), "poisson")
    assert result.site_comparison["age"].estimate is None
    assert result.warnings[-1].endswith("for every term: its own fit has not converged")
    (table,) = exhibits(result)
    assert table.table[2] == ["age", "0 of 3", *"-" * 6]


def test_twenty_sites_take_few_sums_even_with_separation():
    frame = study("logistic", rows=1200)
    frame["site"] = [f"s{k % 20}" for k in range(len(frame))]
    frame.loc[(frame.site == "s3") & (frame.ward == "b"), "y"] = 0
    result = compare(frame, "logistic", tests=True, intercept="per-site")
    assert list(reasons(result, "s3")) == ["ward=b"]
    assert result.sums < 60


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_the_summary_is_that_of_metafor(unit):
    """rma(y, sei = error, control = list(threshold = 1e-12)) in R."""
    figures = zip([0.1, 0.9, -0.4, 0.5, 1.3], [0.2, 0.3, 0.25, 0.6, 0.4], strict=True)
    sites = {
        str(k): SiteEstimate(estimate=unit * y, standard_error=unit * error)
        for k, (y, error) in enumerate(figures)
    }
    term = summary_of_sites(sites)
    found = np.array([term.estimate, term.standard_error, term.lower, term.upper]) / unit
    assert found == pytest.approx([0.43351679, 0.3135933, -0.18111478, 1.0481484])
    assert [term.tau2 / unit**2, term.q, term.q_p_value] == pytest.approx(
        [0.37060701, 19.079408, 0.00075820656]
    )
    assert term.i2 == pytest.approx(1 - 4 / term.q)


def test_sites_that_agree_do_not_differ():
    term = summary_of_sites(dict.fromkeys("abcd", SiteEstimate(estimate=2, standard_error=1)))
    assert [term.estimate, term.standard_error, term.tau2, term.i2] == [2, 0.5, 0, 0]


def test_a_forest_plot_is_on_the_scale_of_the_ratio():
    result = compare(study("logistic"), "logistic")
    plot = exhibits(result)[1]
    term = result.site_comparison["age"]
    lines = [*term.sites.values(), term, result.inference.terms["age"]]
    assert [row[0] for row in plot.table[1:]] == [*term.sites, "random effects", "pooled fit"]
    assert plot.figure.layout["xaxis"]["type"] == "log"
    middles = [trace["x"][1] for trace in plot.figure.traces]
    assert middles == pytest.approx(np.exp([line.estimate for line in lines]))
