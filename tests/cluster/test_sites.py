"""Three sites on hosts of their own, started by deploy/compose.yaml's commands."""

import itertools
import os
import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect, sync_playwright
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

from dfal_workers.site.policy.folds import folds_of_table
from tests.cluster.faults import METHODS, kill_actors, run_faults
from tests.cluster.lab import SITES, running_lab, wait_for
from tests.cluster.namespaces import why_not_possible
from tests.cluster.study import Study, insist, job_of, result_of, solve, submit, wait_until_ended
from tests.policy.clinic import MEASUREMENTS, Clinic, job, patients

pytestmark = pytest.mark.skipif(why_not_possible() is not None, reason=str(why_not_possible()))


@pytest.fixture(scope="module")
def lab():
    with running_lab() as running:
        yield running


@pytest.fixture(scope="module")
def study(lab):
    return Study(lab, rows=40_000)


@pytest.fixture(autouse=True)
def logs_in_a_failure_report(lab):
    yield
    print(lab.logs())


def start_long_job(lab, study, delay):
    job_id = submit(lab, study.spec("dfal", delay=delay))
    wait_for(lambda: job_of(lab, job_id)["progress"], "the job's first progress")
    return job_id


def test_a_file_is_readable_only_on_its_host(lab, study):
    for name, machine in lab.machines.items():
        seen = machine.run("find", lab.base, "-name", f"*-{study.stem}.npz").stdout.split()
        expected = [study.file(name).name] if name in SITES else []
        assert [os.path.basename(path) for path in seen] == expected


def test_the_pooled_answer_costs_the_same_bytes_with_ten_times_the_rows(lab, study):
    def solve_and_count(study):
        before = sum(lab.machines[site].traffic()["sent"] for site in SITES)
        result = solve(lab, study.spec())
        study.assert_pooled_answer(result)
        return sum(lab.machines[site].traffic()["sent"] for site in SITES) - before, result

    larger = Study(lab, rows=400_000)
    (few_sent, few), (many_sent, many) = solve_and_count(study), solve_and_count(larger)
    print(
        f"sites sent {few_sent} and {many_sent} bytes; results say {few['bytes']}, {many['bytes']}"
    )
    # Ray's heartbeats grow with time, so allow one byte for each added row. A row has 88.
    assert many_sent - few_sent < len(larger.y) - len(study.y)
    assert many["bytes"] <= 1.5 * few["bytes"]


def test_a_path_cannot_leave_its_hosts_data_root(lab, study):
    shutil.copy(study.file("north"), lab.folder("north") / "outside.npz")
    spec = study.spec()
    spec["nodes"][0]["data"]["path"] = "link.npz"
    (lab.folder("north") / "data/link.npz").symlink_to("../outside.npz")
    error = wait_until_ended(lab, submit(lab, spec))["error"]
    assert error["kind"] == "input"
    assert "north-clinic" in error["message"]
    assert "outside the data root" in error["message"]


@pytest.fixture
def clinics(lab):
    roots = {site: lab.folder(site) / "data" for site in SITES}
    yield {site: Clinic(roots[site], patients(150 + 20 * k, k)) for k, site in enumerate(SITES)}
    for root in roots.values():
        (root / "dfal-policy.yaml").unlink()


def test_each_site_enforces_its_own_policy_and_keeps_its_own_log(lab, clinics):
    clinics["west"].table.write_csv(clinics["west"].folder / "export.txt", separator=";")
    clinics["west"].rule({"path": "export.txt", "allow": [*MEASUREMENTS, "outcome"]})
    listed = insist(lab, "GET", "/v1/tables").json()["sites"]
    widths = {one["placement"]["site"]: len(one["tables"][0]["columns"]) for one in listed}
    assert widths == {"north": 17, "south": 17, "west": 4}

    spec = job(keys={"cross_validation": {"folds": 5}, "solver": {"tolerance": 1e-10}})
    data = spec["nodes"][0]["data"]
    spec["nodes"] = [{"name": f"{s}-clinic", "data": data, "placement": {"site": s}} for s in SITES]
    fitted = submit(lab, spec)
    assert wait_until_ended(lab, fitted)["status"] == "converged"
    result, tables = result_of(lab, fitted), [clinic.table for clinic in clinics.values()]
    rows, validation = pl.concat(tables), result["validation"]
    folds = np.concatenate([folds_of_table(len(table), 10) % 5 for table in tables])
    pooled = LassoCV(alphas=validation["weights"], cv=PredefinedSplit(folds), tol=1e-12)
    pooled.fit(rows[MEASUREMENTS].to_numpy(), rows["outcome"])
    assert result["weight"] == pytest.approx(pooled.alpha_)
    assert result["coefficients"] == pytest.approx(pooled.coef_, abs=1e-5)
    assert validation["mean"] == pytest.approx(pooled.mse_path_.mean(axis=1) / 2, rel=1e-5)
    for site, clinic in clinics.items():
        accepted, ended = clinic.log()
        assert [node["node"] for node in accepted["nodes"]] == [f"{site}-clinic"]
        assert (ended["job"], ended["event"]) == (fitted, "ended")
        assert ended["sent"]["LossSums"]["bytes"] > 0

    clinics["south"].rule(min_rows=40)
    refused = wait_until_ended(lab, submit(lab, spec))
    assert refused["error"]["message"].startswith("node 'south-clinic'")
    assert "rule 'min_rows'" in refused["error"]["message"]
    events = {site: [line["event"] for line in c.log()[2:]] for site, c in clinics.items()}
    assert events == {site: ["accepted", "ended"] for site in SITES} | {"south": ["refused"]}


@pytest.fixture(scope="class")
def job_id(lab, study):
    job_id = start_long_job(lab, study, delay=3)
    yield job_id
    insist(lab, "POST", f"/v1/jobs/{job_id}/cancel")
    wait_for(lambda: not lab.live_actors(), "the cancelled job's actors to end")


class TestDuringAJob:
    def test_each_actor_is_on_its_site_and_logs_the_job(self, lab, job_id):
        sites = {node["node_id"]: node["labels"].get("site") for node in lab.ray_state("nodes")}
        found = {sites[actor["node_id"]]: actor["repr_name"] for actor in lab.live_actors()}
        assert found == {site: f"job {job_id} node {site}-clinic" for site in SITES}
        logs = (lab.folder("north") / "t").rglob("worker-*.err")
        assert any(f"job {job_id}" in log.read_text() for log in logs)

    @pytest.mark.skipif(shutil.which("chromium") is None, reason="chromium is not installed")
    def test_the_dashboard_shows_the_actors_by_name(self, lab, job_id, tmp_path):
        with lab.machines["user"].network(), sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1600, "height": 900})
            page.set_default_timeout(60_000)
            page.goto(f"http://{lab.addresses['head']}:8265/#/actors")
            page.locator("input[type=password]").fill(lab.tokens["RAY_AUTH_TOKEN"])
            page.keyboard.press("Enter")
            for site in SITES:
                name = page.get_by_text(f"job {job_id} node {site}-clinic #")
                expect(name).to_be_visible(timeout=60_000)
            page.screenshot(path=tmp_path / "dashboard.png")

    def test_progress_is_in_rays_metrics(self, lab, job_id):
        def exported():
            text = lab.ray_metrics()
            names = {line.partition("{")[0] for line in text.splitlines() if job_id in line}
            return names >= {
                f"ray_dfal_{name}" for name in ("rounds", "gap", "consensus_violation", "bytes")
            }

        wait_for(exported, "the job's four metrics", 60)


def test_a_job_that_waits_for_a_site_tells_the_user_and_the_autoscaler(lab, study):
    def status():
        return lab.dashboard("/api/cluster_status", format=1)["data"]["clusterStatus"]

    spec = study.spec()
    spec["nodes"][0]["placement"] = {"site": "east"}
    spec["nodes"].append({"name": "relay"})
    job_id = submit(lab, spec)
    notice = wait_for(lambda: job_of(lab, job_id)["notice"], "a notice")
    assert notice["message"] == "waiting for a Ray host labelled site=east for node 'north-clinic'"
    wait_for(lambda: "{'CPU': 0.01}: 1+ pending" in status(), "the pinned actor's demand", 60)
    insist(lab, "POST", f"/v1/jobs/{job_id}/cancel")
    assert wait_until_ended(lab, job_id)["state"] == "cancelled"


def test_data_that_changed_before_a_rollback_is_detected(lab):
    changing = Study(lab, seed=1)
    job_id = start_long_job(lab, changing, delay=1)
    np.savez(changing.file("south"), X=changing.X[:300], y=changing.y[:300])
    kill_actors(lab, "south")
    error = wait_until_ended(lab, job_id)["error"]
    assert error["kind"] == "data_changed"
    assert "south-clinic" in error["message"]


@pytest.mark.timeout(900)
def test_jobs_survive_one_fault_of_each_kind(lab):
    one_for_each_job = ["kill an actor", "stop an actor", "kill an actor"]
    outages = ["kill the service", "cut a link for 10 s", "kill a host", "kill the head"]
    faults = zip(one_for_each_job + outages, itertools.cycle(SITES))
    tally = run_faults(lab, faults, seed=0)
    print(tally)
    for method in METHODS:
        assert tally[method, "right answer"] == tally[method, "jobs"] > 0
        assert tally[method, "rollback"] > 0
        assert tally[method, "resumed"] > 0
