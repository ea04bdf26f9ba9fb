"""Jobs that wait for sites' owners, and checks that ask the sites."""

import json

import pytest
import yaml

from dfal import InputError
from dfal.driver.opening import waiting
from dfal_api.cli import main
from dfal_workers.site.policy.approval import waiting_requests
from tests.policy.clinic import MEASUREMENTS, Clinic, SiteFolders, at_sites, job
from tests.service.harness import assert_problem, eventually, lasso_spec

SPEC = at_sites(["north", "east", "south"], job())


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(waiting, "_SHORTEST_PAUSE", 0.0)


@pytest.fixture
def hospitals(tmp_path):
    return SiteFolders(tmp_path)


@pytest.fixture
def sites(hospitals):
    """The owners of the first two approve every job."""
    strict = [hospitals.add(name, approval="all") for name in ("north", "east")]
    return *strict, hospitals.add("south")


def waiting_for(server, job_id, *nodes):
    def waits(job):
        return job.state == "queued" and job.notice and job.notice.nodes == list(nodes)

    return server.wait_for(job_id, waits)


def request_at(site):
    (entry,) = waiting_requests(site.folder / "audit.jsonl")
    return entry.id


def decide(site, action):
    assert main(["policy", action, request_at(site), str(site.folder)]) == 0


def events_at(site):
    return [line["event"] for line in site.log()]


def test_a_job_says_whom_it_waits_for_outlives_a_restart_and_goes_on(
    start, hospitals, sites, tmp_path, capsys
):
    north, east, south = sites
    server = start(backend=hospitals, max_restarts=0)
    (file := tmp_path / "spec.yaml").write_text(yaml.safe_dump(SPEC))
    assert main(["submit", str(file), "--url", server.url, "--purpose", "Dose study"]) == 0
    job_id = capsys.readouterr().out.strip()
    notice = waiting_for(server, job_id, "north", "east").notice
    ask = f"node 'east' at {{site: east}} to run 'dfal policy approve {request_at(east)}'"
    assert notice.kind == "waiting"
    assert ask in notice.message
    assert main(["jobs", "--url", server.url]) == 0
    assert ask in capsys.readouterr().out
    decide(north, "approve")
    assert "Purpose: 'Dose study'" in capsys.readouterr().out
    waiting_for(server, job_id, "east")
    assert events_at(south) == ["accepted", "ended"]  # Asking again opens no table.
    server.stop()
    server = start(backend=hospitals, max_restarts=0)
    eventually(lambda: len(south.log()) == 4)
    waiting_for(server, job_id, "east")
    decide(east, "approve")
    assert main(["watch", job_id, "--url", server.url]) == 0
    assert ask in capsys.readouterr().err
    assert server.client.job(job_id).status == "converged"
    assert events_at(east) == ["waiting", "approved", "accepted", "ended"]


def test_one_denial_fails_the_job_at_once(start, hospitals, sites):
    server = start(backend=hospitals)
    job_id = waiting_for(server, server.client.submit(SPEC).id, "north", "east").id
    decide(sites[1], "deny")
    with pytest.raises(InputError, match=r"node 'east'.*rule 'approval': the site's owner denied"):
        server.client.wait(job_id)
    assert server.client.job(job_id).error.kind == "input"


def test_waiting_jobs_take_no_slot_can_be_cancelled_and_follow_the_policy(start):
    server = start(max_running=1, max_queued=0)
    clinic = Clinic(server.data, approval="all")
    first, second = (waiting_for(server, server.client.submit(job()).id, "north") for _ in "12")
    assert server.ended(server.client.submit(lasso_spec()).id).status == "converged"
    assert server.client.cancel(first.id).state == "cancelled"
    clinic.rule()
    assert server.ended(second.id).status == "converged"
    assert [line["job"] for line in clinic.log() if line["event"] == "accepted"] == [second.id]


def test_a_check_at_the_sites_is_audited_and_is_no_job(start, hospitals):
    names = ["north", "east"]
    north, _ = (hospitals.add(name, max_jobs_per_day=1, users=["ann"]) for name in names)
    server = start(backend=hospitals, token="a" * 16, named_tokens={"ann": "b" * 16})
    spec = at_sites(names, job("logistic", target="ill"))
    assert [each.rule for each in server.client.check(spec).refusals] == ["users"] * 2
    server.disconnect()
    server.connect(server.url, "b" * 16)
    report = server.client.check(spec)
    assert (report.problems, report.features, report.classes) == ([], MEASUREMENTS, ["no", "yes"])
    assert [(node.rows, sum(node.classes.values())) for node in report.nodes] == [(150, 150)] * 2
    assert events_at(north) == ["refused", "checked", "ended"]
    assert north.log()[-1]["sent"].keys() == {"Survey"}
    assert server.client.jobs() == []
    assert server.client.solve(spec).status == "converged"
    assert [each.rule for each in server.client.check(spec).refusals] == ["max_jobs_per_day"] * 2


def test_a_check_lists_refusals_and_approvals_and_files_nothing(
    start, hospitals, sites, tmp_path, capsys
):
    def check(names, *flags):
        (file := tmp_path / "spec.yaml").write_text(yaml.safe_dump(at_sites(names, job())))
        return main(["check", "--url", server.url, str(file), *flags]), *capsys.readouterr()

    for name, rows in (("tiny", 5), ("small", 8)):
        hospitals.add(name, rows)
    server = start(backend=hospitals)
    code, out, err = check(["north", "south", "tiny", "small"])
    assert code == 2
    assert "2 of the 4 nodes cannot take part:\n- each of the nodes 'tiny', 'small'" in err
    assert "Needs the owner's approval for north at {site: north}, as the owner decides" in out
    code, out, _ = check(["north", "south"], "--json")
    report = json.loads(out)
    assert (code, [each["nodes"] for each in report["approvals"]]) == (0, [["north"]])
    assert [node["rows"] for node in report["nodes"]] == [0, 0]
    assert events_at(sites[0]) == ["checked", "checked"]
    assert waiting_requests(sites[0].folder / "audit.jsonl") == []
    assert check(["south"])[1].endswith("Ready to solve.\n")


def test_a_check_takes_a_spec_without_tables_and_refuses_a_bad_one(server, monkeypatch):
    assert [node.rows for node in server.client.check(lasso_spec()).nodes] == [20] * 3
    assert_problem(server.http.post("/v1/checks", json={"node": []}), 422, "unknown key")
    monkeypatch.setattr("dfal.checking._PATIENCE", 0.0)
    server.backend.gate.clear()
    assert_problem(server.http.post("/v1/checks", json=lasso_spec()), 503, "did not all answer")


@pytest.mark.long
def test_hosts_on_ray_refuse_together_and_wait_for_the_owner(start, ray_backend):
    server = start(backend=ray_backend)
    clinic = Clinic(server.data, approval="all")
    spec = job(keys={"solver": {"actors": "per-node"}})
    spec["nodes"].append(spec["nodes"][0] | {"name": "south"})
    report = server.client.check(spec | {"data": {"weights": "spike"}})
    assert [each.node for each in report.refusals] == ["north", "south"]
    job_id = waiting_for(server, server.client.submit(spec).id, "north", "south").id
    decide(clinic, "approve")
    assert server.ended(job_id).status == "converged"
