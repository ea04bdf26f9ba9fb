import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from dfal.backends.protocol import HostLostError, OutOfMemoryError, PlacementError
from dfal_api.cli import main
from tests.models.studies import spec_of, study
from tests.service.harness import (
    assert_pooled_answer,
    assert_problem,
    endless_spec,
    lasso_spec,
    write_sites,
)


def test_a_job_goes_from_spec_to_the_pooled_answer(server):
    response = server.http.post("/v1/jobs", json=write_sites(server.data) | {"name": "first"})
    assert response.status_code == 202 and response.json()["state"] == "queued"
    route = response.headers["location"]
    job = server.ended(response.json()["id"])
    assert (job.state, job.status, job.name) == ("finished", "converged", "first")
    assert job.created <= job.started <= job.ended
    assert_pooled_answer(server.http.get(f"{route}/result").json())
    assert server.metric('dfal_jobs_ended_total{state="finished"}') == 1
    assert server.metric('dfal_http_requests_total{route="submit_job",status="202"}') == 1

    assert server.http.delete(route).status_code == 204
    for rest in ("", "/result", "/events", "/coefficients.csv"):
        assert_problem(server.http.get(route + rest), 404, job.id)
    assert not list((server.state / "jobs").iterdir())


def test_a_solver_limit_is_a_finished_job_that_did_not_converge(server):
    job = server.ended(server.client.submit(lasso_spec(max_rounds=2, method="nids")).id)
    assert (job.state, job.status) == ("finished", "max_rounds")


@pytest.mark.parametrize("status", ["stalled", "no_optimum"])
def test_a_run_that_cannot_go_on_is_a_finished_job_but_no_success(server, monkeypatch, status):
    ended = server.client.solve(lasso_spec()).model_copy(update={"status": status})
    monkeypatch.setattr("dfal.jobs.runner.run_any", lambda *_: ended)
    job = server.ended(server.client.submit(lasso_spec()).id)
    assert (job.state, job.status) == ("finished", status)
    assert main(["watch", job.id, "--url", server.url]) == 1
    assert status in server.http.get("/openapi.json").text


@pytest.mark.parametrize("more", [{}, {"path": {"count": 4}, "cross_validation": {"folds": 2}}])
def test_the_list_shows_the_figures_of_the_result(start, more):
    server = start()
    result = server.client.solve(lasso_spec() | more)
    server.stop()
    (listed,) = (job.progress for job in start().client.jobs())
    for key in ("objective", "gap", "consensus_violation", "messages", "bytes", "seconds"):
        assert getattr(listed, key) == result[key]
    assert listed.round == result.rounds


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (json.dumps(lasso_spec() | {"penalty": []}), "did you mean 'penalties'"),
        (json.dumps(lasso_spec() | {"graph": {"edges": [["north", "east"]]}}), "south"),
        (json.dumps(lasso_spec() | {"graph": {"dataset": "../lock"}}), "no upload"),
        (json.dumps(lasso_spec() | {"name": "\ud800"}), "name"),
        ('{"loss": {"type": "squared"}, "data": {"X": [["\\ud800"]]}}', "cannot be stored"),
        ('{"loss": {"type": "squared"}, "data": {"dataset": "0"}}', "no upload"),
        ('{"loss": 1, "loss": 2}', "'loss' appears twice"),
        ('{"data": {"X": [[NaN]]}}', "NaN"),
        ('{"nodes": [\n}', "line 2"),
        (b"\xff\xfe{}", "UTF-8"),
        ("[]", "mapping"),
        ("", "not valid JSON"),
    ],
    ids=range(12),
)
def test_bad_specs_are_refused_before_the_202(server, body, words):
    assert_problem(server.http.post("/v1/jobs", content=body), 422, words)
    assert server.client.jobs() == [] and not list((server.state / "jobs").iterdir())


def test_other_errors_have_the_same_shape(server):
    yaml = {"Content-Type": "application/yaml"}
    assert_problem(server.http.post("/v1/jobs", content="loss: 1", headers=yaml), 415, "JSON")
    assert_problem(server.http.get("/v1/nothing"), 404)
    assert_problem(server.http.get("/v1/jobs?state=asleep"), 422, "state")
    assert_problem(response := server.http.put("/v1/jobs"), 405)
    assert response.headers["allow"] == "GET, POST"


def test_bad_data_fails_the_job_by_line_and_column_without_quoting_rows(server):
    spec = write_sites(server.data)
    with (server.data / "east.csv").open("a") as file:
        file.write("1,2,confidential,4,5,6\n")
    job = server.ended(server.client.submit(spec, upload=False).id)
    assert (job.state, job.error.kind) == ("failed", "input")
    assert all(word in job.error.message for word in ("east", "line 22", "'c'"))
    assert "confidential" not in job.error.message
    assert_problem(server.http.get(f"/v1/jobs/{job.id}/result"), 409, "line 22")


@pytest.mark.parametrize(
    ("error", "kind", "told"),
    [
        (PlacementError("no host for node 'east'"), "placement", True),
        (OutOfMemoryError("node 'east' ran out of memory"), "limit", True),
        (HostLostError("node 'east' is gone"), "host_lost", True),
        (ZeroDivisionError("east"), "internal", False),
    ],
)
def test_failures_are_named_and_the_next_job_runs(start, error, kind, told):
    server = start(max_running=1)
    server.backend.error = error
    failure = server.ended(server.client.submit(lasso_spec()).id).error
    assert failure.kind == kind and ("east" in failure.message) == told
    server.backend.error = None
    assert_pooled_answer(server.client.solve(lasso_spec()))


def test_a_result_that_cannot_be_written_as_json_fails_its_job(server, monkeypatch):
    unwritable = server.client.solve(lasso_spec()).model_copy(update={"encoding": {"a": object()}})
    monkeypatch.setattr("dfal.jobs.runner.run_any", lambda *_: unwritable)
    assert server.ended(server.client.submit(lasso_spec()).id).error.kind == "internal"


def test_the_queue_is_bounded_and_runs_in_order(start):
    server = start(max_running=1, max_queued=2)
    server.backend.gate.clear()
    ids = [
        server.client.submit(lasso_spec(seed), idempotency_key=str(seed)).id for seed in range(3)
    ]
    assert_problem(refused := server.http.post("/v1/jobs", json=lasso_spec()), 429, "queue")
    assert "retry-after" in refused.headers
    assert server.client.submit(lasso_spec(1), idempotency_key="1").id == ids[1]
    server.wait_for(ids[0], lambda job: job.state == "running")
    assert [job.id for job in server.client.jobs("queued")] == ids[:0:-1]
    assert [job.id for job in server.client.jobs(limit=1, offset=2)] == ids[:1]
    assert_problem(server.http.get(f"/v1/jobs/{ids[0]}/result"), 409, "running")
    assert_problem(server.http.delete(f"/v1/jobs/{ids[1]}"), 409, "cancel it first")

    server.backend.gate.set()
    for seed, job_id in enumerate(ids):
        assert_pooled_answer(server.client.wait(job_id), seed)
    first, second, third = map(server.client.job, ids)
    assert first.ended <= second.started and second.ended <= third.started


def test_an_idempotency_key_makes_one_job_even_in_a_race_or_after_a_restart(start):
    server, together = start(), threading.Barrier(8)

    def submit(_):
        together.wait()
        return server.client.submit(lasso_spec(), idempotency_key="once").id

    with ThreadPoolExecutor(8) as pool:
        (job_id,) = set(pool.map(submit, range(8)))
    assert len(list(server.state.glob("jobs/*.spec.json"))) == 1
    server.ended(job_id)
    server.stop()

    server = start()
    assert server.client.submit(lasso_spec(), idempotency_key="once").id == job_id
    other = server.http.post("/v1/jobs", json=lasso_spec(1), headers={"Idempotency-Key": "once"})
    assert_problem(other, 422, job_id)
    server.client.delete(job_id)
    assert server.client.submit(lasso_spec(1), idempotency_key="once").id != job_id


def test_cancelling_in_each_state(start):
    server = start(max_running=1)
    running, queued = (server.client.submit(endless_spec()).id for _ in range(2))
    server.wait_for(running, lambda job: job.progress)
    assert server.client.cancel(queued).state == "cancelled"
    assert_problem(server.http.get(f"/v1/jobs/{queued}/result"), 409, "cancelled")

    assert server.client.cancel(running).cancel_requested
    result = server.client.wait(running)
    assert result.status == "cancelled" and result.rounds > 0
    assert server.client.job(running).state == "cancelled"
    assert server.client.job(queued).started is None

    finished = server.ended(server.client.submit(lasso_spec()).id)
    assert server.client.cancel(finished.id) == finished


def test_readiness_follows_ray_and_the_disk(start):
    server = start()
    assert server.http.get("/readyz").status_code == 200
    server.healthy = False
    assert_problem(server.http.get("/readyz"), 503, "Ray")
    assert server.http.get("/healthz").json() == {"status": "ok"}
    server.stop()

    server = start(min_free_bytes=2**62)
    assert_problem(server.http.get("/readyz"), 503, "disk is full")
    assert_problem(server.http.post("/v1/jobs", json=lasso_spec()), 507, "disk is full")
    assert_problem(server.http.post("/v1/datasets", content="a,b"), 507, "disk is full")


def test_a_table_and_a_sites_predictions_come_over_http(server):
    frame = study("poisson")
    spec = spec_of(frame, "poisson", {"exposure": "years"}, intercept="per-site", inference="model")
    job, west = server.client.submit(spec), frame[frame.site == "west"]
    assert "(intercept:west)" in server.client.wait(job.id).inference.terms
    assert "ratio_upper" in server.http.get(f"/v1/jobs/{job.id}/coefficients.csv").text
    as_json = server.client.predict(job.id, west, site="west").predictions
    assert sum(as_json) == pytest.approx(west.y.sum())
    as_file = {"content": west.to_csv(index=False), "headers": {"Content-Type": "text/csv"}}
    reply = server.http.post(f"/v1/jobs/{job.id}/predict?site=west", **as_file)
    assert reply.json()["predictions"] == pytest.approx(as_json)
