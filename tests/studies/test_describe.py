"""A first table from files, against the pooled rows."""

import csv
import io
import json

import numpy as np
import polars as pl
import pytest

import dfal
from dfal.result import parse_result
from dfal_api.cli import main
from dfal_api.presenting.studies import csv_of, summary_of
from dfal_workers.data.formats import opening
from tests.solver.spying import Spy
from tests.studies.first_table import assert_describes, described


def patients(seed, count):
    random = np.random.default_rng(seed)
    normal = random.normal(size=(6, count)) + seed
    return pl.DataFrame(
        {
            "arm": random.choice(["drug", "placebo"], count),
            "age": (60 + 10 * normal[0]).round(),
            "tiny": 1e-9 * normal[1],
            "huge": -1e9 * np.exp(normal[2]),
            "far": 1e9 + normal[3],
            "signed": normal[4].round() - 1,
            "constant": np.full(count, 0.1),
            "sick": random.integers(0, 2, count),
            "stage": random.choice(["I", "II", "III", "IV"][: 2 + seed], count),
            "lab": np.where(random.random(count) < 0.2, np.nan, normal[5]),
        }
    ).fill_nan(None)


TABLES = {"a": patients(0, 41), "b": patients(1, 30), "c": patients(2, 58)}
POOLED = pl.concat(TABLES.values())


def files(folder, tables=TABLES, **data):
    for name, table in tables.items():
        table.write_csv(folder / f"{name}.csv")
    nodes = [{"name": name, "data": {"path": str(folder / f"{name}.csv")}} for name in tables]
    return {"nodes": nodes, "data": data}


@pytest.fixture(scope="module")
def by_arm(tmp_path_factory):
    return described(files(tmp_path_factory.mktemp("sites")) | {"by": "arm"})


def test_the_figures_are_those_of_the_pooled_rows_on_any_scale(by_arm):
    table = by_arm.description
    assert (by_arm.status, by_arm.warnings, by_arm.sums) == ("converged", [], 21)
    assert list(table.overall.columns) == POOLED.columns[1:]
    assert table.binary == ["sick"]
    assert_describes(table.overall, POOLED)
    for name, rows in TABLES.items():
        assert_describes(table.by_site[name], rows)
    for arm in ("drug", "placebo"):
        assert_describes(table.by_group[arm], POOLED.filter(arm=arm))
    assert by_arm.site_rows == {"a": 41, "b": 30, "c": 58}
    assert parse_result(json.loads(by_arm.model_dump_json())) == by_arm


def test_standardized_differences_follow_their_definitions(by_arm):
    differences = by_arm.description.differences
    arms = [POOLED.filter(arm=arm) for arm in ("drug", "placebo")]
    spread = np.sqrt(np.mean([rows["age"].var() for rows in arms]))
    gap = abs(arms[0]["age"].mean() - arms[1]["age"].mean())
    assert differences["age"] == pytest.approx(gap / spread)
    shares = [np.array([(rows["stage"] == k).mean() for k in ("II", "III", "IV")]) for rows in arms]
    covariance = np.mean([np.diag(p) - np.outer(p, p) for p in shares], axis=0)
    gaps = shares[0] - shares[1]
    assert differences["stage"] == pytest.approx(np.sqrt(gaps @ np.linalg.solve(covariance, gaps)))
    assert differences["constant"] is None


def test_what_the_rows_cannot_give_is_null():
    rows = [["a", 1.0, None, "x", 1e200], ["b", None, None, "y", -1e200], [None, 3.0, None, "y", 0]]
    data = {"X": rows, "columns": ["g", "x", "blank", "apart", "vast"]}
    result = described({"data": data, "by": "g"})
    table = result.description
    one, none = (table.by_group[group].columns["x"] for group in "ab")
    assert (one.mean, one.sd, one.q1, one.q3) == (1, None, 1, 1)
    assert none.model_dump(exclude_none=True) == {"missing": 1}
    assert table.overall.columns["blank"].model_dump(exclude_none=True) == {"missing": 3}
    assert (table.overall.columns["vast"].sd, table.overall.columns["vast"].q3) == (None, 5e199)
    assert set(table.differences.values()) == {None}
    assert table.rows_without_group == 1
    assert "'vast' are null, as they overflow" in result.warnings[0]
    assert "1 of 3 rows lack a value for 'g'" in result.warnings[1]
    assert "1.00 (–)" in str(summary_of(result).exhibits[0].table)


def test_a_cohort_derived_columns_and_chosen_roles(tmp_path):
    derive = {"old": "age >= 70", "band": "cut(age, c(0, 70, Inf))", "double": "2 * far"}
    data = {"where": "lab > 0", "derive": derive, "categorical": "sick", "exclude": "tiny"}
    result = described(files(tmp_path, missing_values="age=70", **data) | {"by": "old"})
    age = pl.col("age")
    cohort = POOLED.filter(pl.col("lab") > 0).with_columns(age.replace(70, None))
    cohort = cohort.with_columns(
        pl.col("sick").cast(pl.String),
        double=2 * pl.col("far"),
        band=pl.when(age > 70).then(pl.lit("(70,Inf]")).when(age <= 70).then(pl.lit("(0,70]")),
    )
    table = result.description
    assert "tiny" not in table.overall.columns
    assert_describes(table.overall, cohort)
    assert_describes(table.by_group["1"], cohort.filter(age >= 70))
    flow = result.site_flow["a"]
    kept = (TABLES["a"]["lab"] > 0).sum()
    assert tuple(flow.model_dump().values()) == (41, kept, TABLES["a"]["lab"].null_count(), kept)


@pytest.mark.parametrize("is_large", [False, True])
def test_one_file_is_split_as_for_a_fit(tmp_path, monkeypatch, is_large):
    rows = pl.concat(table.with_columns(site=pl.lit(name)) for name, table in TABLES.items())
    rows.with_columns(note=pl.format("seen {}", "far")).write_csv(tmp_path / "all.csv")
    if is_large:
        monkeypatch.setattr(opening, "SMALL_FILE", 1000)
    data = {"path": str(tmp_path / "all.csv"), "where": "age > 55"}
    cohort = rows.filter(pl.col("age") > 55)
    table = described({"data": data | {"split": {"by": "site"}}}).description
    assert table.left_out == ["note"]
    assert_describes(table.overall, cohort)
    assert_describes(table.by_site["b"], cohort.filter(site="b"))
    data["split"] = {"parts": 3}
    result = described({"data": data})
    assert_describes(result.description.overall, cohort)
    model = {"target": "far", "features": "age"}
    of_a_fit = dfal.check({"data": data | model, "loss": {"type": "squared"}})
    assert result.site_rows == {node.name: node.rows for node in of_a_fit.nodes}


def test_columns_that_cannot_be_described_are_left_out_with_a_reason(tmp_path):
    row = pl.int_range(pl.len())
    first = TABLES["a"].select(
        "age",
        "stage",
        patient_id=1000 + row,
        remark=pl.format("note {}", row),
        seen=pl.date(2020, 1, 1) + pl.duration(days=row),
        typo=pl.when(row == 3).then(pl.lit("1o5")).otherwise(pl.col("far").cast(pl.String)),
        ratio=1 / row,
        grade=pl.when(row % 3 == 0).then(pl.lit("2a")).otherwise((row % 3).cast(pl.String)),
        ward=row % 3,
        only_here=row % 5,
        smoker=None,
    )
    second = first.drop("only_here").rename({"age": "AGE"})
    second = second.with_columns(pl.col("stage").str.to_lowercase(), ward=pl.lit("x"))
    tables = {"a": first, "b": second.with_columns(smoker=pl.lit("no"))}
    result = described(files(tmp_path, tables))
    columns = result.description.overall.columns
    assert list(columns) == ["age", "stage", "grade", "smoker"]
    assert columns["stage"].counts == {k: 2 * n for k, n in first["stage"].value_counts().rows()}
    assert columns["grade"].counts == {"1": 28, "2": 26, "2a": 28}
    assert (columns["smoker"].counts, columns["smoker"].missing) == ({"no": 41}, 41)
    reasons = {
        "patient_id": "looks like an identifier",
        "remark": "many different values",
        "seen": "many different values",
        "typo": "line 5, column 'typo' is not a number",
        "ratio": "not finite",
        "ward": "numbers at node 'a', but categories at node 'b'",
        "only_here": "none at node 'b'",
    }
    assert result.description.left_out == list(reasons)
    for name, reason in reasons.items():
        assert any(f"'{name}' is left out" in text and reason in text for text in result.warnings)
    assert "on_missing" not in str(result.warnings)
    advice = {"numeric": "patient_id", "categorical": ["ward", "seen"], "missing_values": "1o5"}
    followed = described(files(tmp_path, tables, **advice)).description
    assert followed.left_out == ["remark", "ratio", "only_here"]


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ({}, {"by": "arms"}, "no column 'arms', which 'by' names; did you mean 'arm'"),
        ({"target": "age"}, {}, "has no model, so leave 'target' out"),
        ({"where": "age > 900"}, {}, "none meets the condition of 'where'"),
        ({"exclude": "agee"}, {}, "no node has a column 'agee'"),
        ({"numeric": "stage"}, {}, "node 'a' .* column 'stage' is not a number"),
        ({"derive": {"bad": "log(signed)"}}, {}, "is not a finite number"),
    ],
)
def test_mistakes_are_named(tmp_path, data, keys, message):
    with pytest.raises(dfal.InputError, match=message):
        described(files(tmp_path, **data) | keys)


def test_a_measurement_is_no_grouping(tmp_path):
    with pytest.raises(dfal.InputError, match="'far' has too many different values"):
        described(files(tmp_path, {"all": POOLED}) | {"by": "far"})


def test_a_lost_host_restarts_the_search_and_a_stop_gives_no_table(tmp_path, by_arm):
    spec = files(tmp_path) | {"by": "arm"}
    assert described(spec, Spy(lose_at={9})).description == by_arm.description
    stopped = described(spec, Spy(polls=True), should_cancel=lambda: True)
    assert (stopped.status, stopped.description) == ("cancelled", None)
    assert summary_of(stopped).exhibits == []


def test_a_check_reads_the_files(tmp_path):
    report = dfal.check(files(tmp_path) | {"kind": "describe", "by": "arm"})
    assert report.problems == []
    assert [node.rows for node in report.nodes] == [41, 30, 58]


def test_the_command_prints_a_first_table(tmp_path, capsys):
    paths = [node["data"]["path"] for node in files(tmp_path)["nodes"]]
    assert main(["describe", *paths, "--by", "arm", "--features", "age", "sick", "lab"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    age = POOLED["age"]
    expected = [
        "column overall drug placebo SMD",
        "column overall a b c",
        f"age mean (SD) {age.mean():.1f} ({age.std():.1f})",
        "median [Q1, Q3] {:.1f} [{:.1f}, {:.1f}]".format(*np.quantile(age, [0.5, 0.25, 0.75])),
        f"sick 1, n (%) {POOLED['sick'].sum()} ({100 * POOLED['sick'].mean():.1f})",
        f"missing, n (%) {POOLED['lab'].null_count()} (",
    ]
    for start in expected:
        assert any(line.startswith(start) for line in lines), start


def test_the_csv_has_one_figure_a_line(by_arm):
    lines = list(csv.reader(io.StringIO(csv_of(by_arm))))
    figures = {tuple(line[:5]): line[5] for line in lines[1:]}
    table = by_arm.description
    assert len(figures) == len(lines) - 1
    assert float(figures["site", "b", "far", "q1", ""]) == table.by_site["b"].columns["far"].q1
    count = len(POOLED.filter(arm="drug", stage="II"))
    assert figures["group", "drug", "stage", "count", "II"] == str(count)
    assert figures["overall", "", "constant", "standardized_difference", ""] == ""
