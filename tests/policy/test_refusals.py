"""A default policy refuses each way to single out a row, and names the node, rule and column."""

import re

import numpy as np
import polars as pl
import pytest

import dfal
from dfal_workers.site.policy.rules import read_policy
from tests.policy.clinic import MEASUREMENTS, WORD, Clinic, job, patients
from tests.solver.test_backends import own_functions

ALL_BUT_ONE = list(range(3, 152))
WHOLE_LINES = {"separator": "|", "columns": ["row"], "categorical": ["row"], "features": None}


def with_column(name, **data):
    return job(features=["age", name], **data)


def as_category(name, **data):
    return with_column(name, categorical=[name], **data)


CASES = {
    "whole lines as levels": (job(**WHOLE_LINES), "tables", "columns"),
    "the file by its path": (job(table=None, path="visits.csv"), "tables", "path"),
    "the policy by its path": (job(table=None, path="dfal-policy.yaml"), "tables", "path"),
    "a hidden file": (job(table=None, path=".ray/auth_token"), "tables", "path"),
    "a file as a table": (job(table="visits.csv"), "tables", "visits"),
    "an identifier as a category": (as_category("record"), "max_levels", "record"),
    "a number as a category": (as_category("number"), "max_levels", "number"),
    "an identifier as the class": (
        job("logistic", target="record", positive=["x"]),
        "max_levels",
        "record",
    ),
    "all lines but one": (job(skip_lines=ALL_BUT_ONE, on_missing="mean"), "tables", "skip_lines"),
    "a row as the header": (job(skip_lines=[1], target="marke-0"), "tables", "skip_lines"),
    "missing values of its own": (job(missing_values=[60.5]), "tables", "missing_values"),
    "another decimal mark": (job(decimal=","), "tables", "decimal"),
    "another encoding": (job(encoding="utf-16"), "tables", "encoding"),
    "a withheld feature": (as_category("name"), "deny", "name"),
    "a withheld target, misspelt": (job(target="NAME "), "deny", "NAME "),
    "a withheld weight": (job(weights="name"), "deny", "name"),
    "a weight on one row": (job(weights="spike"), "min_rows", "spike"),
    "a weight on one row alone": (job(weights="transplant"), "min_count", "transplant"),
    "a weight on all rows but one": (job(weights="flag"), "min_count", "flag"),
    "a rare level": (as_category("diagnosis"), "min_count", "diagnosis"),
    "a rare class": (
        job("logistic", target="diagnosis", positive=["flu"]),
        "min_count",
        "diagnosis",
    ),
    "the largest value": (
        job(keys={"loss": {"type": "quantile", "level": 0.999}}),
        "min_count",
        "level",
    ),
    "an offset on one row": (job(offset="transplant"), "min_count", "transplant"),
    "a withheld exposure": (job("poisson", exposure="name"), "deny", "name"),
    "one censored row": (
        job("cox", target="age", features=["dose"], event="flag"),
        "min_count",
        "flag",
    ),
    "an identifier as many classes": (job("multinomial", target="record"), "max_levels", "record"),
    "one nonzero entry": (with_column("transplant"), "min_count", "transplant"),
    "one zero entry": (with_column("flag"), "min_count", "flag"),
    "a target with one nonzero entry": (job(target="transplant"), "min_count", "transplant"),
    "the mean of one value": (with_column("only", on_missing="mean"), "min_count", "only"),
    "all rows dropped but one": (with_column("only", on_missing="drop"), "min_count", "only"),
}


@pytest.mark.parametrize(("spec", "rule", "named"), CASES.values(), ids=CASES)
def test_a_job_is_refused_by_node_rule_and_column(clinic, spec, rule, named):
    message = clinic.refusal(spec)
    assert message.startswith("node 'north'")
    assert f"rule '{rule}'" in message
    assert f"'{named}'" in message
    assert not re.search(r"\d", message)
    assert [(line["event"], line["rule"]) for line in clinic.log()] == [("refused", rule)]


@pytest.mark.parametrize("split", [{"by": "record"}, {"by": "ward"}, {"parts": 150}, {"parts": 2}])
@pytest.mark.parametrize("source", [{"table": "visits"}, {"path": "visits.csv"}])
def test_a_job_cannot_split_a_table(clinic, source, split):
    data = source | {"target": "outcome", "features": MEASUREMENTS, "split": split}
    assert "rule 'tables'" in clinic.refusal({"data": data, "loss": {"type": "squared"}})


def test_a_job_cannot_cut_folds_by_a_column(clinic):
    assert "rule 'folds'" in clinic.refusal(job(keys={"cross_validation": {"by": "ward"}}))


def test_a_message_about_a_cell_names_neither_it_nor_its_line(clinic):
    assert "a row, column 'typo' is not a number" in clinic.refusal(with_column("typo"))
    assert "a row, column 'lab' is missing" in clinic.refusal(with_column("lab"))


def test_a_graph_cannot_be_read_from_the_folder(clinic):
    spec = job(keys={"graph": {"path": "visits.csv"}})
    assert "rule 'tables'" in clinic.refusal(spec)


def test_a_policy_holds_inside_a_larger_root(tmp_path):
    (tmp_path / "site").mkdir()
    outer, _ = Clinic(tmp_path), Clinic(tmp_path / "site")
    (tmp_path / "dfal-policy.yaml").unlink()
    (tmp_path / "link.csv").symlink_to("site/visits.csv")
    for path in ("site/visits.csv", "link.csv"):
        assert "rule 'tables'" in outer.refusal(job(table=None, path=path))


@pytest.mark.parametrize(
    ("rules", "spec", "rule"),
    [
        ({"min_rows": 151}, job(), "min_rows"),
        ({"min_rows": 140}, with_column("lab", on_missing="drop"), "min_rows"),
        ({"min_count": 76}, with_column("sex"), "min_count"),
        ({"min_missing": 15}, with_column("lab", on_missing="drop"), "min_missing"),
        ({"max_levels": 2}, as_category("ward"), "max_levels"),
        ({"max_features_per_row": 0.019}, job(), "max_features_per_row"),
        ({"max_features_per_row": 0.026}, as_category("ward"), "max_features_per_row"),
        ({"share": "scales"}, job(), "share"),
        ({"folds": 4}, job(keys={"cross_validation": {"folds": 5}}), "folds"),
        ({"min_rows": 31}, job(keys={"cross_validation": {"folds": 5}}), "min_rows"),
    ],
)
def test_each_limit_refuses_what_the_default_allows(clinic, rules, spec, rule):
    assert clinic.solve(spec).status == "converged"
    clinic.rule(**rules)
    assert f"rule '{rule}'" in clinic.refusal(spec)


@pytest.mark.parametrize(
    ("rules", "spec"),
    [
        ({"min_rows": 150}, job()),
        ({"min_count": 75}, with_column("sex")),
        ({"min_missing": 14}, with_column("lab", on_missing="drop")),
        ({"max_levels": 3}, as_category("ward")),
        ({"max_features_per_row": 0.02}, job()),
        ({"min_rows": 30}, job(keys={"cross_validation": {"folds": 5}})),
    ],
)
def test_a_limit_that_is_just_met_allows_the_job(clinic, rules, spec):
    clinic.rule(**rules)
    assert clinic.solve(spec).status == "converged"


@pytest.mark.parametrize("how", [{"on_missing": "drop"}, {"weights": "w"}])
@pytest.mark.parametrize("categorical", [[], ["group"]])
def test_counts_are_of_the_rows_that_are_left(tmp_path, how, categorical):
    """Five rows are in the group, but four of those are left out."""
    row = np.arange(150)
    lab = np.where((row < 4) & ("on_missing" in how), np.nan, row % 7)
    table = patients().with_columns(group=1 * (row < 5), lab=lab, w=1.0 * (row >= 4))
    clinic = Clinic(tmp_path, table.fill_nan(None))
    assert clinic.solve(with_column("group", categorical=categorical)).status == "converged"
    message = clinic.refusal(job(features=["lab", "group"], categorical=categorical, **how))
    assert "rule 'min_count': column 'group'" in message


@pytest.mark.parametrize(
    ("column", "own", "harmless"), [("age", 1e9, 70), ("ward", "unheard of", "a")]
)
def test_a_job_cannot_mark_a_gap_with_a_mean_of_its_own(tmp_path, column, own, harmless):
    gap = pl.when(pl.int_range(150) != 4).then(pl.col(column)).alias(column)
    clinic = Clinic(tmp_path, patients().with_columns(gap))

    def beside(value, on_missing="mean"):
        roles = {"target": "outcome", "features": [column], "on_missing": on_missing}
        roles["categorical"] = ["ward"] if column == "ward" else []
        spec = job(**roles)
        rows = {"X": [[value, 1], [value, 2]], "columns": [column, "outcome"]}
        spec["nodes"].append({"name": "mine", "data": roles | rows})
        return spec

    message = clinic.refusal(beside(own))
    assert "rule 'min_count'" in message and f"'{column}'" in message
    assert clinic.solve(beside(own, "drop")).status == "converged"
    assert clinic.solve(beside(harmless)).status == "converged"


def test_a_sparse_table_is_held_to_the_same_counts(clinic):
    lines = [f"{i % 7} 1:{i % 5} 2:{i % 3}" + " 3:7351.7351" * (i == 4) for i in range(60)]
    (clinic.folder / "rows.svm").write_text("\n".join(lines))
    clinic.rule({"path": "rows.svm"})
    assert "rule 'min_count': column '3'" in clinic.refusal(job(target=None, features=None))
    assert clinic.solve(job(target=None, features=None, exclude=["3"])).features == ["1", "2"]


def test_a_loss_or_penalty_of_ones_own_is_refused(clinic):
    _, square, absolute = own_functions()
    for own in ({"loss": square}, {"penalties": [absolute]}):
        assert "rule 'code'" in clinic.refusal(job(keys=own))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "tables: [",
        "- visits",
        "tables: {visits: {path: visits.csv}}\nmin_row: 5",
        "tables: {visits: {path: visits.csv}}\nmin_rows: 0",
        "tables: {visits: {path: visits.csv, denied: [name]}}",
        "tables: {visits: {path: visits.csv, allow: [age], deny: [name]}}",
        "tables: {visits: {path: visits.csv, deny: [name], deny: []}}",
        None,
    ],
)
def test_a_policy_that_cannot_be_read_refuses_everything(clinic, text):
    file = clinic.folder / "dfal-policy.yaml"
    file.unlink()
    file.symlink_to("gone.yaml") if text is None else file.write_text(text)
    inline = {"data": {"X": [[1], [2]], "y": [1, 2]}, "loss": {"type": "squared"}}
    for spec in (job(), job(table=None, path="visits.csv"), inline):
        assert "the policy cannot be read, so nothing is allowed" in clinic.refusal(spec)


@pytest.mark.parametrize(
    "entry", [{"deny": ["nmae"]}, {"allow": ["age", "agee"]}, {"path": "gone"}, {"skip_lines": 1}]
)
def test_a_slip_in_a_tables_entry_refuses_the_table(clinic, entry):
    """A misspelt `deny` would expose its column, and without a header the names are a row."""
    clinic.rule(entry)
    assert "the table cannot be read" in clinic.refusal(job(target=WORD[:-1]))


def test_a_job_that_names_no_features_gets_only_the_allowed_columns(clinic):
    clinic.rule({"allow": ["age", "outcome", "dose"]})
    result = clinic.solve(job(features=None, exclude=["name"]))
    assert result.features == ["age", "dose"]
    assert "rule 'allow'" in clinic.refusal(with_column("pressure"))


@pytest.mark.parametrize("blank", [None, []])
def test_a_blank_list_of_allowed_columns_allows_none(clinic, blank):
    clinic.rule({"allow": blank})
    assert "rule 'allow'" in clinic.refusal(job())


def test_a_table_needs_a_policy(clinic):
    (clinic.folder / "dfal-policy.yaml").unlink()
    assert "has no dfal-policy.yaml" in clinic.refusal(job())


@pytest.mark.parametrize(
    ("path", "opens"),
    [
        (".ray/auth_token", False),
        (".env", False),
        ("sub/../.env", False),
        ("link.csv", False),
        (".cache/visits.csv", True),
        (".visits.CSV", True),
        ("visits", True),
    ],
)
def test_without_a_policy_a_hidden_name_opens_only_as_a_data_file(clinic, path, opens):
    (clinic.folder / "dfal-policy.yaml").unlink()
    for name in (".ray/auth_token", ".env", "sub/x", ".cache/visits.csv", ".visits.CSV", "visits"):
        (clinic.folder / name).parent.mkdir(exist_ok=True)
        clinic.table.write_csv(clinic.folder / name)
    (clinic.folder / "link.csv").symlink_to(".env")
    if opens:
        assert clinic.solve(job(table=None, path=path)).status == "converged"
    else:
        assert "hidden name" in clinic.refusal(job(table=None, path=path))
        assert dfal.solve(job(table=None, path=str(clinic.folder / path))).status == "converged"


def test_a_site_can_list_its_losses(clinic):
    clinic.rule(losses=["squared", "logistic"])
    refused = clinic.refusal(job("huber"))
    assert refused.endswith("'huber' is not allowed here; the site allows 'squared', 'logistic'")
    assert clinic.solve(job()).status == "converged"
    clinic.rule(losses=["squares"])
    with pytest.raises(dfal.InputError, match="losses: 'squares' is none of squared"):
        read_policy(clinic.folder)
