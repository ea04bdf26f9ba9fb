"""`dfal survival` on files, against statsmodels, brute force and R."""

import csv
import json

import numpy as np
import polars as pl
import pytest
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import dfal
from dfal.result import parse_result
from dfal.studies.survival import study
from dfal.studies.survival.curves import round_times
from dfal_api.cli import main
from dfal_api.presenting.studies import csv_of, summary_of


def cohort(seed=0, count=240):
    """With ties, events at 0, and a group that only the last site has."""
    random = np.random.default_rng(seed)
    arm = random.choice(["a", "b"], count)
    arm[-30:] = "c"
    days = random.exponential(np.where(arm == "a", 20, 30)).round()
    columns = {"days": days, "died": (random.random(count) < 0.7).astype(int), "arm": arm}
    columns |= {"entry": np.ceil(days * random.random(count) ** 3) - 1}
    columns |= {"age": random.uniform(20, 80, count), "copies": random.integers(0, 4, count)}
    return pl.DataFrame(columns)


def survival(table, sites=3, data=(), **keys):
    table = pl.DataFrame(table)
    parts = enumerate(table.iter_slices(-(-table.height // sites)))
    nodes = [{"name": f"s{k}", "data": {"X": p.rows(), "columns": p.columns}} for k, p in parts]
    roles = {} if "formula" in data else {"target": "days", "event": "died"}
    return dfal.run({"kind": "survival", "nodes": nodes, "data": roles | dict(data), **keys})


def test_curves_and_the_test_are_those_of_the_pooled_rows():
    table = cohort()
    result = survival(table, by="arm", times=[10, 0.5, 0])
    assert (result.status, result.site_rows) == ("converged", {"s0": 80, "s1": 80, "s2": 80})
    for (arm,), own in table.group_by("arm"):
        pooled = SurvfuncRight(own["days"].to_numpy(), own["died"].to_numpy())
        curve = result.curves[arm]
        assert curve.steps.time == pooled.surv_times.tolist()
        assert curve.steps.at_risk == pooled.n_risk.tolist()
        assert curve.steps.survival == pytest.approx(pooled.surv_prob)
        assert list(curve.at) == ["0", "0.5", "10"]
        k = np.flatnonzero(pooled.surv_times <= 10)[-1]
        lower = pooled.surv_prob[k] * np.exp(
            -1.959964 * (pooled.surv_prob_se / pooled.surv_prob)[k]
        )
        assert curve.at["10"].lower == pytest.approx(lower)
        assert curve.at["10"].at_risk == (own["days"] >= 10).sum()
    statistic, p_value = survdiff(*(table[name].to_numpy() for name in ("days", "died", "arm")))
    test = result.log_rank
    assert (test.statistic, test.p_value) == pytest.approx((statistic, p_value))
    assert test.degrees_of_freedom == 2
    assert parse_result(json.loads(result.model_dump_json())) == result


def test_late_entry_counts_a_row_only_after_it_enters():
    table = cohort(1).filter(pl.col("arm") != "c")
    result = survival(table, data={"formula": "Surv(entry, days, died) ~ arm"}, times=[15])
    entry, days, died = (table[name].to_numpy() for name in ("entry", "days", "died"))
    first = table["arm"].to_numpy() == "a"
    times = np.unique(days[died == 1])[:, None]
    at_risk = (entry < times) & (times <= days)
    events = (days == times) & (died == 1)
    n, n1, d, d1 = (x.sum(axis=1) for x in (at_risk, at_risk & first, events, events & first))
    at = result.curves["a"].at["15"]
    assert at.survival == pytest.approx(np.prod((1 - d1 / n1.clip(1))[times[:, 0] <= 15]))
    assert at.at_risk == (first & (entry < 15) & (days >= 15)).sum()
    variance = (d * n1 / n * (1 - n1 / n) * (n - d) / (n - 1).clip(1)).sum()
    assert result.log_rank.statistic == pytest.approx((d1 - d * n1 / n).sum() ** 2 / variance)


@pytest.mark.parametrize(
    ("died", "median"),
    [
        # summary(survfit(Surv(seq_along(died), died) ~ 1))$table
        ([1, 1, 1, 1], (2.5, 1, None)),
        ([1, 1, 0, 1], (3, 1, None)),
        ([1, 1, 0, 0], (2, 1, None)),
        ([1, 0, 0, 0], (None, 1, None)),
        ([1] * 20, (10.5, 7, 16)),
    ],
)
def test_the_median_follows_rs_rules(died, median):
    curve = survival({"days": range(1, len(died) + 1), "died": died}, sites=2).curves["all"]
    assert (curve.median, curve.median_lower, curve.median_upper) == median


def test_what_the_follow_up_cannot_support_is_null():
    table = {"days": [1, 2, 3, 4], "died": [1, 1, 0, 0], "arm": list("aabb")}
    curves = survival(table, sites=2, by="arm", times=[4, 5]).curves
    assert dict(curves["a"].at["5"]) == {"survival": 0, "lower": None, "upper": None, "at_risk": 0}
    assert dict(curves["b"].at["4"]) == {"survival": 1, "lower": 1, "upper": 1, "at_risk": 1}
    assert curves["b"].at["5"].survival is None
    result = survival(table | {"died": [0] * 4}, by="arm")
    assert (result.log_rank.statistic, result.log_rank.degrees_of_freedom) == (None, 0)
    assert "no row has an event" in result.warnings[-1]
    assert summary_of(result).exhibits[-1].note == "These rows cannot support the test."


def test_a_group_that_is_never_at_risk_at_an_event_adds_no_degree_of_freedom():
    table = cohort().with_columns(pl.col("days") + 2)
    gone = table.head(5).with_columns(days=1.0, died=pl.lit(0, pl.Int64), arm=pl.lit("d"))
    test = survival(pl.concat([table, gone]), by="arm").log_rank
    assert test.degrees_of_freedom == 2
    assert test.statistic == pytest.approx(survival(table, by="arm").log_rank.statistic)


def test_times_that_differ_by_rounding_are_tied_across_sites():
    table = {"days": [0.1 + 0.2, 0.9, 0.3, 0.7 - 0.4], "died": [1, 0, 1, 0]}
    curve = survival(table, sites=4, times=[0.3]).curves["all"]
    assert (curve.steps.events, curve.steps.at_risk) == ([2], [4])
    assert (curve.at["0.3"].survival, curve.at["0.3"].at_risk) == (0.5, 4)


def test_a_curve_that_ends_before_its_rows_enter_has_a_warning():
    table = {"entry": [0, 5, 5], "days": [1, 7, 8], "died": [1, 1, 0]}
    assert "falls to 0 before" in survival(table, data={"entry": "entry"}).warnings[-1]
    later = {"entry": "start", "derive": {"start": "pmax(entry, 5)"}, "where": "days > 5"}
    assert survival(table, sites=1, data=later).curves["all"].steps.survival == [0.5]


def test_whole_weights_are_repeated_rows_and_others_give_no_interval():
    table = cohort()
    weighted = survival(table, data={"weights": "copies"}, by="arm")
    repeated = survival(table[np.arange(240).repeat(table["copies"].to_numpy())], by="arm")
    assert (weighted.curves, weighted.log_rank) == (repeated.curves, repeated.log_rank)
    scaled = survival(table, data={"weights": "w", "derive": {"w": "copies / 7"}}, by="arm")
    steps = scaled.curves["a"].steps
    assert steps.survival == pytest.approx(weighted.curves["a"].steps.survival)
    assert set(steps.lower) == {None} == {scaled.log_rank.p_value}


def test_a_cohort_and_missing_values_are_counted_by_site():
    table = cohort().with_columns(pl.when(pl.int_range(240) >= 5).then("arm").alias("arm"))
    result = survival(table, data={"where": "age > 30", "on_missing": "drop"}, by="arm")
    adults = table.filter(pl.col("age") > 30)
    assert result.curves == survival(adults.drop_nulls(), by="arm").curves
    assert sum(flow.after_where for flow in result.site_flow.values()) == adults.height
    assert sum(flow.fitted for flow in result.site_flow.values()) == adults.drop_nulls().height


def test_a_formulas_groups_are_the_combinations_of_its_variables():
    result = survival(cohort(), data={"formula": "Surv(days, died) ~ arm + I(age > 50)"})
    old = survival(cohort().filter(pl.col("age") > 50), by="arm")
    assert len(result.curves) == 6
    assert result.curves["arm=b, I(age > 50)=true"].steps == old.curves["b"].steps


def test_a_long_curve_keeps_few_steps_that_are_exact(monkeypatch):
    table = {"days": np.arange(1.0, 401), "died": [1] * 400}
    monkeypatch.setattr(study, "MOST_STEPS", 22)
    curve = survival(table).curves["all"]
    steps = curve.steps
    assert steps.thinned and len(steps.time) <= 22
    assert steps.survival == pytest.approx(1 - np.array(steps.time) / 400)
    assert steps.events == np.diff(steps.time, prepend=0).tolist()
    assert max(steps.events) <= 21 and curve.median == 200.5


def test_the_default_times_are_round():
    assert round_times(1427) == [0, 200, 400, 600, 800, 1000, 1200, 1400]
    assert round_times(0.31) == [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3]


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ({}, {"by": "age"}, "'age' make 240 groups, and the limit is 100; cut"),
        ({}, {"by": "ram"}, "no column 'ram', which 'by' names"),
        ({"event": None}, {}, "need 'event'"),
        ({"features": ["age"]}, {}, "'features' belongs to a model"),
        ({"formula": "Surv(days, died) ~ arm"}, {"by": "arm"}, "leave 'by' out"),
        ({"formula": "Surv(days, died) ~ poly(age, 2)"}, {}, "can only name groups"),
        ({"formula": "Surv(days, died) ~ arms"}, {}, "position 20: there is no column 'arms'"),
    ],
)
def test_bad_input_is_named(data, keys, message):
    with pytest.raises(dfal.InputError, match=message):
        survival(cohort(), data=data, **keys)


def test_a_site_refuses_a_measurement_before_it_lists_the_values():
    with pytest.raises(dfal.InputError, match=r"node 's0'.*'age' has too many values"):
        survival(cohort(count=1100), sites=1, by="age")


def test_the_figure_has_steps_bands_and_numbers_at_risk():
    table = cohort().with_columns(pl.col("arm").replace("a", "=<b>"))
    result = survival(table, by="arm")
    figure = summary_of(result).exhibits[0].figure
    curve = result.curves["=<b>"]
    (line,) = (t for t in figure.traces if t["name"] == "=&lt;b&gt;" and t["line"]["width"])
    assert line["y"][:-1] == [1, *curve.steps.survival] and line["line"]["shape"] == "hv"
    assert sum("fill" in trace for trace in figure.traces) == 3
    assert all(len(trace["x"]) == len(trace["y"]) for trace in figure.traces)
    below = {(each["x"], each["text"]) for each in figure.layout["annotations"]}
    assert {(float(time), str(n)) for time, n in curve.numbers_at_risk.items()} <= below
    assert "\n'=<b>,median," in csv_of(result)


def test_the_command_prints_tables_and_writes_a_csv(tmp_path, capsys):
    cohort().write_csv(tmp_path / "all.csv")
    flags = ["--target", "days", "--event", "died", "--by", "arm", "--times", "10", "--parts", "2"]
    out = tmp_path / "out.csv"
    assert main(["survival", str(tmp_path / "all.csv"), *flags, "--csv", str(out)]) == 0
    expected = survival(cohort(), by="arm", times=[10])
    assert f"Chi-square {expected.log_rank.statistic:.4g} on 2 degrees" in capsys.readouterr().out
    lines = {(r["group"], r["quantity"]): r for r in csv.DictReader(out.read_text().splitlines())}
    assert float(lines["b", "survival"]["upper"]) == expected.curves["b"].at["10"].upper
    assert float(lines["", "log_rank_p_value"]["value"]) == expected.log_rank.p_value
