"""`dfal policy draft`, `dfal policy check`, `dfal check` and the example."""

import numpy as np
import pytest
import yaml

import dfal
from dfal.backends.local import LocalBackend
from dfal.tables import ask_sites
from dfal_workers.data import Survey
from dfal_workers.model.losses import LOSSES
from dfal_workers.site.policy.rules import read_policy
from tests.policy.clinic import GROUP, MEASUREMENTS, assert_no_marker, job, patients
from tests.solver.spying import Spy


def test_a_draft_offers_a_line_that_shuts_out_the_robust_losses(clinic, run):
    text = run("policy", "draft", clinic.folder)[1]
    assert "losses" not in yaml.safe_load(text)
    (clinic.folder / "dfal-policy.yaml").write_text(text.replace("# losses:", "losses:"))
    allowed = read_policy(clinic.folder).losses
    assert set(LOSSES) - set(allowed) == {"huber", "fair", "quantile"}


def test_a_draft_withholds_identifiers_and_works_as_it_is(clinic, run):
    folder = clinic.folder
    odd = patients().select("outcome", code="record", serial="number", **{"a: #b": "age"})
    odd.write_parquet(folder / "visits.parquet")
    (folder / "headless.csv").write_text("marker,1,2\nmarker,3,4\n")
    (folder / ".private.csv").write_text("a,b\n1,2\n")
    np.savez(folder / "arrays.npz", X=np.random.default_rng(0).random((30, 2)), y=np.arange(30))
    code, text = run("policy", "draft", folder)
    assert code == 0
    assert_no_marker(text)
    assert '"serial"  # likely an identifier: a different whole number in every row' in text
    assert '"code"  # likely an identifier: text with many different values' in text
    assert 'Left out: "headless.csv"' in text
    drafted = {"approval": "none", "steering": "approve", "expressions": "approve"}
    drafted |= {"times": "never", "max_jobs_per_day": 100}
    assert drafted.items() <= yaml.safe_load(text).items()
    tables = yaml.safe_load(text)["tables"]
    assert tables.keys() == {"arrays", "visits", "visits.parquet"}
    assert tables["visits.parquet"]["allow"] == ["outcome", "a: #b"]
    assert set(clinic.table.columns) - set(tables["visits"]["allow"]) == {
        "name",
        "record",
        "number",
    }
    (folder / "dfal-policy.yaml").write_text(text)
    assert run("policy", "check", folder)[0] == 0
    assert not (folder / "dfal-audit.jsonl").exists()
    assert clinic.solve(job()).features == MEASUREMENTS
    assert clinic.solve(job(table="arrays", target=None, features=None)).status == "converged"


def test_a_check_warns_of_columns_and_summarises_the_log(clinic, run):
    clinic.solve(job(), submitter="statistics")
    with (clinic.folder / "audit.jsonl").open("a") as log:
        log.write('{"format": 1, "ti')
    clinic.refusal(job(weights="spike"))
    code, text = run("policy", "check", clinic.folder)
    assert code == 0
    assert "withheld: name" in text
    assert "'record' is allowed, but may be an identifier" in text
    assert "jobs that use 'transplant' fail" in text
    rows = [line.split() for line in text.splitlines()]
    assert ["statistics", "1", "0", "0"] in [row[:4] for row in rows]
    assert ["(no", "name)", "0", "0", "1", "min_rows"] in [row[:6] for row in rows]
    assert "damaged lines: 1" in text


def test_a_check_warns_of_a_gap_that_two_jobs_could_isolate(clinic, run):
    (clinic.folder / "visits.csv").write_text("name,x,y\n" + "a,1,2\nb,2,1\n" * 9 + "c,,3\n")
    assert "'x' lacks a value in very few rows" in run("policy", "check", clinic.folder)[1]
    clinic.rule(min_missing=3)
    assert "jobs that use 'x' fail" in run("policy", "check", clinic.folder)[1]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"entry": {"deny": ["nmae"]}}, "there is no column 'nmae', which 'deny' names"),
        ({"entry": {"path": "gone.csv"}}, "table 'visits' (gone.csv): cannot open"),
        ({"entry": {"seperator": ";"}}, "tables.visits.seperator: unknown key"),
        ({"min_rows": "ten"}, "min_rows: Input should be a valid integer"),
        ({"times": 0}, "times: give never, exact or a positive number"),
        ({"steering": "ask"}, "steering: Input should be 'allow', 'approve' or 'never'"),
        ({"audit": "no/such.jsonl"}, "cannot be written, so every job is refused"),
    ],
)
def test_a_check_tells_the_owner_what_jobs_are_not_told(clinic, run, change, fault):
    clinic.rule(**change)
    assert "dfal policy check" in clinic.refusal(job())
    code, text = run("policy", "check", clinic.folder)
    assert code == 2
    assert fault in text


def test_a_check_shows_the_users_and_the_group_which_analysts_are_not_told(clinic, run):
    clinic.rule(users=["ann", "bob"], group=GROUP, times=7, max_jobs_per_day="none")
    text = run("policy", "check", clinic.folder)[1]
    assert "steering allow, expressions approve, times 7\nUsers: ann, bob\n" in text
    assert "Group: east, north, south" in text
    (site,) = ask_sites(LocalBackend(), clinic.folder)
    assert not {"users", "group"} & site.limits.keys()


def test_a_folder_without_files_or_policy_says_so(tmp_path, run):
    assert "holds no data file" in run("policy", "draft", tmp_path)[1]
    assert "jobs can read everything" in run("policy", "check", tmp_path)[1]


def test_a_check_is_not_logged_and_only_it_learns_how_a_table_is_stored(clinic):
    for weights, refusals in ((None, 0), ("spike", 1)):
        (file := clinic.folder / "spec.yaml").write_text(yaml.safe_dump(job(weights=weights)))
        report = dfal.check(file)
        assert (len(report.problems), report.nodes[0].form is None) == (refusals, bool(refusals))
    assert not (clinic.folder / "audit.jsonl").exists()
    clinic.solve(job(), spy := Spy())
    surveys = [one for *_, replies in spy.calls for one in replies if type(one) is Survey]
    assert [survey.form for survey in surveys] == [None]
    assert [line["event"] for line in clinic.log()] == ["accepted", "ended"]


def test_an_analysts_check_shows_what_is_allowed_and_refused(clinic, run):
    spec = job(weights="spike")
    spec["nodes"].append({"name": "far", "data": {"table": "other"}, "placement": {"site": "far"}})
    (file := clinic.folder / "spec.yaml").write_text(yaml.safe_dump(spec))
    code, text = run("check", file)
    assert code == 2
    assert "table visits: record (text), number, age" in text
    assert "rule 'min_rows'" in text
    assert "node 'far' (table 'other') is placed elsewhere" in text
    assert_no_marker(text)


def test_the_example_fits_the_same_model_as_its_files(tmp_path, run):
    results = []
    for name in ("policy", "diabetes"):
        assert run("example", name, tmp_path / name)[0] == 0
        spec = yaml.safe_load((file := tmp_path / name / "spec.yaml").read_text())
        assert dfal.solve(file).status == "converged"
        spec.pop("cross_validation", None)
        file.write_text(yaml.safe_dump(spec))
        results.append(dfal.solve(file))
    assert results[0].features == results[1].features
    assert results[0].coefficients == pytest.approx(results[1].coefficients)
    assert run("policy", "check", tmp_path / "policy")[0] == 0
