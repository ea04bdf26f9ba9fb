"""The owner says who may run jobs, how many, and which must wait for a decision."""

import json
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest
import yaml

import dfal
from dfal.driver.opening import waiting
from dfal.driver.opening.waiting import ApprovalNeededError
from dfal_workers.protocol.reading import Describe, OpenSites
from dfal_workers.site.host import Host
from dfal_workers.site.policy import ledger
from dfal_workers.wire import Surroundings
from tests.policy.clinic import MEASUREMENTS, job
from tests.policy.test_host import replayed
from tests.solver.spying import Spy

BOX = {"type": "box", "lower": 0, "features": ["age"]}
OWN_ROWS = {
    "name": "mine",
    "data": {"X": [[60, 5, 120], [50, 4, 110]], "y": [1, 2], "columns": MEASUREMENTS},
}


def with_node_keys(**keys):
    return job(keys={"nodes": [job()["nodes"][0] | keys]})


STEERING = {
    "constraints": job(keys={"constraints": [BOX]}),
    "an offset": job(offset="survey_weight"),
    "penalties of single nodes": with_node_keys(penalties=[{"type": "ridge", "weight": 1}]),
    "nodes that bring their own rows": job(keys={"nodes": [*job()["nodes"], OWN_ROWS]}),
}


def requests_of(clinic, spec, job_id="j1", **control):
    """The ids of those that the job must wait for. If there are none, it has run."""
    try:
        clinic.solve(spec, job_id=job_id, waits_for_approval=False, **control)
    except ApprovalNeededError as needed:
        return [one.request for one in needed.wait.awaited]
    return []


def on_days_later(monkeypatch, days):
    monkeypatch.setattr(ledger, "time", SimpleNamespace(time=lambda: time.time() + days * 86_400))


def test_only_listed_users_may_run_jobs(clinic):
    clinic.rule(users=["ann"])
    assert clinic.solve(job(), submitter="ann").status == "converged"
    assert "rule 'users': only listed users" in clinic.refusal(job())
    for spec in (job(), job(keys={"nodes": [OWN_ROWS]})):
        with pytest.raises(dfal.InputError, match="rule 'users': the user 'bob' may not"):
            clinic.solve(spec, submitter="bob")
    clinic.rule(users=None)
    with pytest.raises(dfal.InputError, match="rule 'users'"):
        clinic.solve(job(), submitter="ann")


@pytest.mark.parametrize(("way", "spec"), STEERING.items(), ids=STEERING)
def test_steering_is_allowed_approved_or_refused(clinic, run, way, spec):
    spec = spec | {"solver": {"actors": "per-node"}}
    assert requests_of(clinic, spec) == []
    assert not list(clinic.folder.glob("*.sqlite"))
    clinic.rule(steering="never")
    assert f"rule 'steering': no job may steer the fit by {way};" in clinic.refusal(spec)
    clinic.rule(steering="approve")
    assert requests_of(clinic, job()) == []
    (request,) = requests_of(clinic, spec)
    assert f"as the job steers the fit by {way}" in run("policy", "pending", clinic.folder)[1]
    assert run("policy", "approve", request, clinic.folder)[0] == 0
    assert requests_of(clinic, spec) == []


@pytest.mark.parametrize(("actors", "event"), [(1, "accepted"), ("per-node", "own_rows")])
def test_the_log_names_the_nodes_that_bring_their_own_rows(clinic, run, actors, event):
    clinic.rule(steering="approve")
    spec = STEERING["nodes that bring their own rows"] | {"solver": {"actors": actors}}
    run("policy", "approve", *requests_of(clinic, spec), clinic.folder)
    assert requests_of(clinic, spec) == []
    lines = [line for line in clinic.log() if "own_rows" in line]
    assert (lines[-1]["event"], lines[-1]["own_rows"]) == (event, ["mine"])


def test_the_owner_and_the_log_get_the_request_in_plain_words(clinic, run):
    clinic.rule(approval="all")
    keys = {"purpose": "Dose and outcome", "constraints": [BOX], "cross_validation": {"folds": 5}}
    spec = job("huber", keys | {"path": {"count": 2}}, on_missing="drop")
    assert run("policy", "pending", clinic.folder) == (0, "No job waits for approval.\n")
    (request,) = requests_of(clinic, spec, submitter="ann")
    assert requests_of(clinic, spec, submitter="ann") == [request]
    lines = [
        "User: 'ann'",
        "Purpose: 'Dose and outcome'",
        "Job: 'j1', with 1 node(s) in all",
        "Table 'visits', as node 'north':",
        "  model: Huber (robust), delta 1.0",
        "  target: 'outcome'",
        "  features: 'age', 'dose', 'pressure'",
        "  rows with a missing value are dropped",
        "Penalty: 'l1' at many weights",
        "Constraint: the coefficients of 'age' are at least [0] and at most [inf]",
        "Cross-validation: 5 folds",
        "It steers the fit by: constraints",
    ]
    text = run("policy", "pending", clinic.folder)[1]
    assert text.startswith(f"Request {request}, ")
    assert "".join(f"  {line}\n" for line in lines) + "  It needs approval as the owner" in text
    (listed,) = json.loads(run("policy", "pending", "--json", clinic.folder)[1])
    assert (listed["id"], listed["request"]) == (request, lines)
    run("policy", "approve", request, clinic.folder)
    assert requests_of(clinic, spec, submitter="ann") == []
    log = clinic.log()
    assert [line["event"] for line in log] == ["waiting", "approved", "accepted", "ended"]
    assert [line["request"] for line in log[:3]] == [lines] * 3
    assert {(line["format"], line["job"], line["who"]) for line in log} == {(1, "j1", "ann")}
    assert log[2]["approvals"] == [request]
    assert (clinic.folder / "audit.ledger.sqlite").stat().st_mode & 0o777 == 0o600


def test_a_jobs_text_cannot_steer_the_terminal_or_forge_a_line(clinic, run):
    _, opening = replayed(clinic, job(), OpenSites)
    clinic.rule(approval="all")
    text = "x\x1b[2J\nRequest 1\u202e\u2028\udc80"
    asking = replace(opening.job, id=text, submitter=text, purpose=text)
    source = replace(opening.sources[0], node=text)
    host = Host(Surroundings(data_root=str(clinic.folder)))
    assert host.handle(replace(opening, job=asking, sources=[source])).waiting
    for command in ("pending", "check"):
        lines = run("policy", command, clinic.folder)[1].split("\n")
        assert all(map(str.isprintable, lines))
        assert not any(line.lstrip().startswith("Request 1\\") for line in lines)


def test_an_approval_covers_that_exact_request(clinic, run):
    clinic.rule(approval="all")
    (request,) = requests_of(clinic, job())
    run("policy", "approve", request, clinic.folder)
    changed = [
        requests_of(clinic, job(features=["age", "sex"])),
        requests_of(clinic, job("huber")),
        requests_of(clinic, job(keys={"purpose": "another"})),
        requests_of(clinic, job(keys={"solver": {"max_rounds": 1}})),
        requests_of(clinic, job(), submitter="bob"),
        requests_of(clinic, job(), "j2"),
    ]
    assert len({request, *(other for (other,) in changed)}) == 7
    assert requests_of(clinic, job()) == []


def test_a_driver_cannot_change_an_approved_request_behind_its_digest(clinic, run):
    host, opening = replayed(clinic, job(), OpenSites)
    clinic.rule(approval="all")
    run("policy", "approve", host.handle(opening).waiting[0].request, clinic.folder)
    (source,) = opening.sources
    other = replace(source, options=replace(source.options, features=("age",)))
    for changed in (
        replace(opening, sources=[other]),
        replace(opening, job=replace(opening.job, folds=2)),
        replace(opening, job=replace(opening.job, checking=True)),
    ):
        assert host.handle(changed).waiting
        with pytest.raises(dfal.InputError, match="needs the phase Opened"):
            host.handle(Describe())
    assert not host.handle(opening).waiting
    assert host.handle(Describe()).rows == 150


def test_a_column_that_is_allowed_later_needs_a_new_approval(clinic, run):
    clinic.rule({"allow": ["age", "outcome"]}, approval="all")
    run("policy", "approve", *requests_of(clinic, job(features=None)), clinic.folder)
    clinic.rule({"allow": ["age", "dose", "outcome"]}, approval="all")
    assert requests_of(clinic, job(features=None))


def test_a_denial_fails_the_job_with_the_owners_note(clinic, run):
    clinic.rule(approval="all")
    assert run("policy", "deny", "nothing", clinic.folder)[0] == 2
    (request,) = requests_of(clinic, job())
    assert "no request 'nothing'" in run("policy", "approve", "nothing", clinic.folder)[1]
    assert run("policy", "deny", request, clinic.folder, "--note", "no ethics vote")[0] == 0
    with pytest.raises(dfal.InputError, match=f"denied request {request}, saying 'no ethics vote'"):
        requests_of(clinic, job())
    assert [line["event"] for line in clinic.log()] == ["waiting", "denied", "refused"]


def test_the_owner_is_not_asked_about_a_job_that_a_rule_refuses(clinic, run):
    clinic.rule(approval="all")
    assert "rule 'min_rows'" in clinic.refusal(job(weights="spike"))
    assert "No job waits" in run("policy", "pending", clinic.folder)[1]


def test_a_fit_in_this_process_waits_without_using_up_its_time(clinic, run, monkeypatch, caplog):
    def an_hour_then_approve(waits, *others):
        monkeypatch.setattr("dfal.driver.session.time", later)
        run("policy", "approve", waits[0].awaited[0].request, clinic.folder)
        waiting.ask_again(waits, *others)

    later = SimpleNamespace(monotonic=lambda: time.monotonic() + 3600)
    monkeypatch.setattr(waiting, "_SHORTEST_PAUSE", 0.0)
    monkeypatch.setattr("dfal.studies.attempts.ask_again", an_hour_then_approve)
    clinic.rule(approval="all")
    spec = job(keys={"solver": {"time_limit": 1800}})
    (file := clinic.folder / "spec.yaml").write_text(yaml.safe_dump(spec))
    assert "Ready to solve, once approved." in run("check", file)[1]
    assert not list(clinic.folder.glob("audit*"))
    assert dfal.solve(file).status == "converged"
    assert "waiting for the owner of node 'north' to run 'dfal policy approve" in caplog.text


def test_waiting_requests_are_bounded_and_lapse(clinic, monkeypatch):
    monkeypatch.setattr(ledger, "MOST_WAITING_EACH", 1)
    monkeypatch.setattr(ledger, "MOST_WAITING", 2)
    clinic.rule(approval="all")
    assert requests_of(clinic, job(), "1", submitter="ann")
    with pytest.raises(dfal.InputError, match="too many requests wait"):
        requests_of(clinic, job(), "2", submitter="ann")
    assert requests_of(clinic, job(), "3", submitter="bob")
    with pytest.raises(dfal.InputError, match="too many requests wait"):
        requests_of(clinic, job(), "4", submitter="cy")
    on_days_later(monkeypatch, 1.1)
    with pytest.raises(dfal.InputError, match="too long for the owner to read"):
        requests_of(clinic, job(keys={"constraints": [BOX] * 2000}))
    assert requests_of(clinic, job(), "4", submitter="cy")


def test_jobs_are_counted_by_user_table_and_day(clinic, monkeypatch):
    tables = {name: {"path": "visits.csv", "deny": ["name"]} for name in ("visits", "other")}
    clinic.rule(tables=tables, max_jobs_per_day=2)
    clinic.solve(job(), Spy(lose_at={3}), job_id="1")
    clinic.solve(job(), job_id="1")
    clinic.solve(job(features=["age"]), job_id="1")
    for spec, job_id in ((job(), "2"), (job("huber"), "1")):
        with pytest.raises(dfal.InputError, match=r"node 'north'.*rule 'max_jobs_per_day'"):
            clinic.solve(spec, job_id=job_id)
    clinic.solve(job(), job_id="1")
    clinic.solve(job(), submitter="ann")
    clinic.solve(job(table="other"))
    on_days_later(monkeypatch, 1)
    for job_id in "123":  # The first was counted yesterday.
        clinic.solve(job(), job_id=job_id)


def test_hosts_that_open_at_once_keep_one_count_and_file_one_request(clinic):
    def verdicts(job_id):
        with closing(Host(Surroundings(data_root=str(clinic.folder)))) as host:
            return host.handle(replace(opening, job=replace(opening.job, id=job_id)))

    _, opening = replayed(clinic, job(), OpenSites)
    with ThreadPoolExecutor(8) as pool:
        clinic.rule(max_jobs_per_day=3)
        assert sum(not each.refused for each in pool.map(verdicts, "abcdefgh")) == 3
        clinic.rule(approval="all")
        assert len({each.waiting[0].request for each in pool.map(verdicts, "z" * 8)}) == 1


def test_the_ledger_lies_beside_the_log_and_a_later_format_closes_the_site(clinic, run):
    (logs := clinic.folder / "logs").mkdir()
    clinic.rule(audit=str(logs / "site.jsonl"), max_jobs_per_day=5)
    clinic.solve(job())
    with closing(sqlite3.connect(logs / "site.ledger.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        database.execute("PRAGMA user_version = 2")
    assert "rule 'audit'" in clinic.refusal(job())
    code, text = run("policy", "check", clinic.folder)
    assert code == 2
    assert "has format 2" in text
