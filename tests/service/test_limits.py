"""Each limit, against a real service whose processes may each take 600 MB more than idle."""

import gzip
import json
import random
import socket
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress

import psutil
import pytest

from dfal.jobs.json_text import parse_json
from dfal_api import bodies
from tests.service.harness import assert_pooled_answer, assert_problem, eventually, lasso_spec

HEADROOM = 600 * 2**20
MEGABYTE = bytes(2**20)


@pytest.fixture
def capped(_cap, real_server):
    return real_server


@pytest.fixture(scope="module")
def _cap(shared_server):
    if sys.platform != "linux":
        pytest.skip("capping another process's memory needs Linux")
    shared_server.client.solve(lasso_spec(actors=2))
    processes = [psutil.Process(shared_server.process.pid), *shared_server.actors()]
    before = {process: process.rlimit(psutil.RLIMIT_DATA) for process in processes}
    for process, (_, hard) in before.items():
        process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + HEADROOM, hard))
    yield
    assert_pooled_answer(shared_server.client.solve(lasso_spec()))
    for process, limits in before.items():
        with suppress(psutil.NoSuchProcess):
            process.rlimit(psutil.RLIMIT_DATA, limits)


def repeated(item, count):
    return "[" + ",".join([item] * count) + "]"


def split_spec(parts, graph="complete", **data):
    data = (data or {"path": "absent.csv"}) | {"split": {"parts": parts}}
    return {"data": data, "graph": {"type": graph}, "loss": {"type": "squared"}}


@pytest.mark.long
@pytest.mark.parametrize("route", ["/v1/jobs", "/v1/datasets"])
def test_a_declared_size_is_refused_before_any_of_the_body(capped, route):
    with socket.create_connection(("127.0.0.1", capped.port)) as sender:
        sender.sendall(
            f"POST {route} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer test-token\r\n"
            f"Content-Length: {2**40}\r\n\r\n".encode()
        )
        assert sender.recv(100).startswith(b"HTTP/1.1 413")


@pytest.mark.long
@pytest.mark.parametrize(("route", "flag"), [("jobs", "--max-body"), ("datasets", "--max-upload")])
def test_an_undeclared_size_is_cut_off(capped, route, flag):
    assert_problem(capped.http.post(f"/v1/{route}", content=iter([MEGABYTE] * 700)), 413, flag)


@pytest.mark.long
@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda: "[" * 5_000_000, "--max-depth"),
        (lambda: '{"a":' * 33 + "1" + "}" * 33, "--max-depth"),
        (lambda: repeated("[]", 20_000_000), "--max-values"),
        (lambda: repeated("{}", 5_000_000), "--max-objects"),
        (lambda: '{"nodes": ' + repeated('{"name": "a"}', 200_000) + "}", "--max-nodes"),
        (lambda: json.dumps(split_spec(2**50)), "nodes"),
        (lambda: json.dumps(split_spec(20_000)), "edges"),
        (lambda: '{"data": {"features": ' + repeated("null", 5_000_000) + "}}", "features"),
        (lambda: '{"graph": {"edges": ' + repeated("0", 5_000_000) + "}}", "edges"),
        (lambda: '{"data": {"X": ' + repeated("1.5", 9_000_000) + "}}", "loss"),
    ],
    ids=[
        *("lists", "mappings", "values", "objects", "nodes", "parts", "edges"),
        *("many wrong names", "many wrong edges", "just within the limits"),
    ],
)
def test_a_spec_past_a_limit_gets_a_422(capped, body, words):
    assert_problem(capped.http.post("/v1/jobs", content=body()), 422, words)


@pytest.mark.long
@pytest.mark.parametrize(
    ("content", "parts", "words"),
    [
        (lambda: gzip.compress(MEGABYTE) * 2000, 2, "bytes"),
        (lambda: b"1 1:1 2000000000:1\n2 1:2\n", 2, "features"),
        (lambda: b"1 1:1 1000000:1\n" * 2001, 2001, "solver state"),
    ],
    ids=["decompressed size", "features", "nodes times features"],
)
def test_data_past_a_limit_fails_its_job(capped, content, parts, words):
    spec = split_spec(parts, "ring", dataset=capped.client.upload(content()).id)
    failure = capped.ended(capped.client.submit(spec).id).error
    assert failure.kind == "limit" and words in failure.message and "limit" in failure.message


@pytest.mark.long
def test_predictions_and_column_lists_have_the_same_limits(capped):
    job_id = capped.ended(capped.client.submit(lasso_spec()).id).id
    dataset = capped.client.upload(gzip.compress(MEGABYTE) * 2000).id
    assert_problem(capped.http.get(f"/v1/datasets/{dataset}/columns"), 422, "limit")
    route = f"/v1/jobs/{job_id}/predict"
    assert_problem(capped.http.post(route, json={"dataset": dataset}), 422, "limit")
    assert_problem(capped.http.post(route, content="[" * 10_000), 422, "--max-depth")


@pytest.mark.long
def test_a_full_queue_gets_a_429(capped):
    waiting = lasso_spec()
    waiting["nodes"][0]["placement"] = {"site": "nowhere"}
    ids = [capped.client.submit(waiting).id for _ in range(2 + 8)]
    assert_problem(capped.http.post("/v1/jobs", json=waiting), 429, "--max-queued")
    for job_id in reversed(ids):
        capped.client.cancel(job_id)
    assert {capped.ended(job_id).state for job_id in ids} == {"cancelled"}


def test_large_bodies_share_a_budget_that_small_ones_ignore(start):
    server = start(max_body=2**20)
    head = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1048576\r\n\r\n"
    with ExitStack() as senders:
        for _ in range(4):
            sender = senders.enter_context(socket.create_connection(("127.0.0.1", server.port)))
            sender.sendall(head + MEGABYTE[1:])
        eventually(lambda: server.context.buffered_bytes == 4 * (2**20 - 1))
        assert_problem(server.http.post("/v1/jobs", content=MEGABYTE), 429, "large requests")
        assert_pooled_answer(server.client.solve(lasso_spec()))
    eventually(lambda: server.context.buffered_bytes == 0)


def test_other_threads_run_while_a_large_body_is_parsed():
    text, turns = repeated("0.123456789", 3_000_000).encode(), 0
    with ThreadPoolExecutor() as pool:
        parsing = pool.submit(parse_json, text)
        while not wait([parsing], timeout=0.001).done:
            turns += 1
    assert len(parsing.result()) == 3_000_000
    assert turns > 10  # A parser that keeps the interpreter's lock allows two or three.


def test_depth_ignores_brackets_in_strings_wherever_a_block_ends(monkeypatch):
    rng = random.Random(0)

    def nested(depth):
        text = "".join(rng.choices('[]{}"\\a', k=rng.randrange(6)))
        if depth == 0:
            return text
        return rng.choice([[text, nested(depth - 1)], {text: nested(depth - 1)}])

    for _ in range(300):
        monkeypatch.setattr(bodies, "_LIGHT_BYTES", rng.randrange(1, 9))
        body = json.dumps(nested(depth := rng.randrange(1, 6))).encode()
        assert bodies._is_deeper(body, depth - 1) and not bodies._is_deeper(body, depth)
