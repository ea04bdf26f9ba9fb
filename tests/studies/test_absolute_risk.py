"""A Cox model's stored baseline, and survival for new rows."""

import numpy as np
import pandas as pd
import pytest

import dfal
from dfal.result import Result
from dfal_api.cli import main
from dfal_api.presenting.exhibits.baseline import exhibits
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.errors import InputError
from dfal_workers.sums.baseline_hazard import sum_at_risk
from tests.service.harness import ThreadServer
from tests.studies.predicted import cohort, spec_of, stored_fit

ROWS = cohort()
NEW = ROWS[["x", "arm", "sex", "o"]].head(4)
TIMES = [0.5, 3, 10]
FULL = "Surv(start, days, died) ~ x + arm + offset(o) + strata(sex)"


def survival(result, rows=NEW, times=TIMES, **options):
    found = dfal.predict(result, rows, times=times, **options).survival
    return np.array(list(found.values()), dtype=float).T


def efron(rows, slope, time):
    """The cumulative hazard at x = 0, term by term."""
    risks = np.exp(slope * rows.x)
    hazard = 0.0
    for day in set(rows.days[(rows.died == 1) & (rows.days <= time)]):
        tied = risks[(rows.days == day) & (rows.died == 1)]
        at_risk = risks[rows.days >= day].sum()
        hazard += sum(1 / (at_risk - k * tied.mean()) for k in range(len(tied)))
    return hazard


@pytest.fixture(scope="module")
def full():
    return stored_fit(ROWS, "cox", FULL, {"weights": "w"}, times=[10, 0.5, 3, 3, 1000])


def test_ties_weights_offsets_late_entry_and_strata_are_as_in_r(full):
    # m <- coxph(Surv(start, days, died) ~ x + arm + offset(o) + strata(site, sex), rows, w)
    # summary(survfit(m, cbind(new[i, ], site = "south")), times = c(0.5, 3, 10))$surv
    expected = [
        [1, 0.844786535, 0.576047805],
        [1, 0.680760231, 0.421379277],
        [1, 0.5041954, 0.214597367],
        [1, 0.353127423, 0.0963888293],
    ]
    np.testing.assert_allclose(survival(full, site="south"), expected, rtol=1e-6)
    assert full["baseline"]["times"] == [0.5, 3, 10, 1000]


@pytest.mark.parametrize(
    "keys", [{}, {"cross_validation": {"folds": 2}, "path": {"count": 3}}], ids=["fit", "path"]
)
def test_the_baseline_is_of_the_penalised_model_that_the_result_leads_with(keys):
    keys = keys | {"penalties": [{"type": "l1", "weight": 0.05}], "inference": None}
    result = stored_fit(ROWS, "cox", "Surv(days, died) ~ x", times=TIMES, **keys)
    (slope,) = result["coefficients"]
    hazards = [efron(ROWS[ROWS.site == "north"], slope, time) for time in TIMES]
    expected = np.exp(-np.outer(np.exp(slope * NEW.x), hazards))
    assert slope > 0
    np.testing.assert_allclose(survival(result, site="north"), expected)


def test_columns_and_offsets_far_from_zero_change_nothing(full):
    def moved(rows):
        return rows.assign(x=rows.x + 1e6, o=rows.o - 5000)

    result = stored_fit(moved(ROWS), "cox", FULL, {"weights": "w"}, times=TIMES)
    expected = survival(full, site="north")
    np.testing.assert_allclose(survival(result, moved(NEW), site="north"), expected, rtol=1e-6)


def test_a_late_entrant_with_a_huge_risk_spoils_no_earlier_sum():
    random = np.random.default_rng(0)
    entries = random.integers(0, 30, 200).astype(float)
    follow_up = FollowUp(entries + random.integers(1, 20, 200), np.ones(200, bool), entries)
    risks = np.exp(5 * entries)
    times = np.arange(0.0, 53)[:, None]
    expected = ((entries < times) & (times <= follow_up.times)) @ risks
    np.testing.assert_allclose(sum_at_risk(follow_up, risks, times[:, 0]), expected, rtol=1e-12)


def test_what_no_rows_support_is_null(full):
    assert "past the last follow-up: stratum 'f' of node 'north' at 1000;" in full["warnings"][-1]
    new = NEW.assign(sex=["f", "other", None, "m"])
    prediction = dfal.predict(full, new, site="north", times=[3, 1000], on_missing="drop")
    assert [value is None for value in prediction.survival["3"]] == [False, True, True, False]
    assert prediction.survival["1000"] == [None] * 4
    assert "3 of 4 rows have no survival at '3', '1000'" in prediction.warnings[-1]


def test_only_survival_needs_the_stratum(full):
    rows = NEW.drop(columns="sex")
    assert dfal.predict(full, rows).predictions == dfal.predict(full, NEW).predictions
    with pytest.raises(InputError, match="no column 'sex'"):
        survival(full, rows, site="north")


def test_rows_without_names_and_a_single_site():
    rows = ROWS[["start", "sex", "x", "days", "died"]]
    data = {"X": rows.to_numpy().tolist(), "columns": list(rows), "target": "days", "event": "died"}
    data |= {"entry": "start", "strata": ["sex"]}
    result = dfal.solve({"data": data, "loss": {"type": "cox"}, "times": TIMES})
    expected = survival(result, [{"x": 1.5, "sex": "m"}])
    for new in [["m", 1.5]], b"m,1.5\n", b"0,m,1.5,7,1\n":
        np.testing.assert_array_equal(survival(result, new), expected)


def test_a_computed_stratum():
    formula = "Surv(days, died) ~ x + strata(o > 0)"
    result = stored_fit(ROWS, "cox", formula, times=[3])
    own = ROWS[(ROWS.site == "north") & (ROWS.o > 0)]
    expected = np.exp(-efron(own, result["coefficients"][0], 3))
    assert survival(result, [{"x": 0, "o": 1}], [3], site="north") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {}, "set 'site' to one of 'north', 'south'"),
        ({}, {"site": "east"}, "set 'site' to one of 'north', 'south'"),
        ({}, {"site": "north", "times": [4]}, "time 4; set 'times' to some of 0.5, 3, 10, 1000,"),
        ({}, {"site": "north", "times": "3"}, "must list one or more numbers"),
        ({"baseline": None}, {}, "fit again, with 'times'"),
    ],
)
def test_errors_name_what_is_stored(full, change, options, message):
    with pytest.raises(InputError, match=message):
        survival(full | change, **options)


def test_the_exhibit_is_of_a_row_at_the_mean():
    result = stored_fit(ROWS, "cox", "Surv(days, died) ~ x", times=[3, 1000])
    (exhibit,) = exhibits(Result.model_validate(result))
    at_mean = survival(result, [{"x": ROWS.x.mean()}], [3], site="north").item()
    assert exhibit.table[:3] == [
        ["site", "time", "survival"],
        ["north", "3", f"{at_mean:.3f}"],
        ["north", "1000", "-"],
    ]


def test_the_commands(full, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    fit = ["fit", "rows.csv", "--split-by", "site", "--formula", FULL, "--weights", "w"]
    assert main([*fit, "--penalty", "none", "--times", "0.5", "3", "--out", "model.json"]) == 0
    assert "Baseline survival" in capsys.readouterr().out
    predict = ["predict", "model.json", "new.csv", "--site", "north", "--out", "risks.csv"]
    assert main([*predict, "--times", "0.5", "3"]) == 0
    risks = pd.read_csv("risks.csv")
    assert list(risks) == ["prediction", "survival:0.5", "survival:3"]
    np.testing.assert_allclose(risks.iloc[:, 1:], survival(full, site="north")[:, :2], rtol=1e-6)


def test_over_http_by_body_and_by_query(full, tmp_path):
    options = {"site": "north", "times": [3, 10], "interval": True}
    expected = dfal.predict(full, NEW, **options)
    server = ThreadServer(tmp_path)
    try:
        spec = spec_of(ROWS, "cox", {"formula": FULL, "weights": "w"}, times=TIMES)
        job = server.client.submit(spec)
        server.client.wait(job.id)
        by_body = server.client.predict(job.id, NEW.to_dict("records"), **options)
        by_query = server.http.post(
            f"/v1/jobs/{job.id}/predict",
            params=options,
            content=NEW.to_csv(index=False),
            headers={"content-type": "text/csv"},
        )
    finally:
        server.stop()
    for found in by_body, by_query.json():
        assert dict(found)["upper"] == pytest.approx(expected.upper)
        assert dict(found)["survival"]["10"] == pytest.approx(expected.survival["10"])
