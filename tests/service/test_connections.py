"""Clients that stall or stay silent, and answers that no route writes."""

import json
import socket
import ssl
import time
from contextlib import ExitStack
from http.client import HTTPResponse

import psutil
import pytest
from fastapi import Response

from dfal.spec import parse_spec
from dfal_api.access import SAFETY_HEADERS
from dfal_api.server import load_tls
from tests.service.harness import assert_problem, eventually, lasso_spec
from tests.service.test_events import held_job

LARGE = 12 * 2**20  # More than the kernel's buffers hold.


def request(route, method="GET", more=""):
    return f"{method} {route} HTTP/1.1\r\nHost: localhost\r\n{more}\r\n".encode()


def sockets_held(server):
    """By the system's account, not the service's."""
    ours = psutil.Process().net_connections("tcp")
    return sum(one.laddr.port == server.port and one.status != "LISTEN" for one in ours)


def answer_to(client):
    response = HTTPResponse(client)
    response.begin()
    return response


@pytest.fixture(params=["http", "https"])
def tls(request):
    if request.param == "https":
        return load_tls(*request.getfixturevalue("certificate_and_key"))
    return None


@pytest.fixture
def connect(request):
    def connect(server, sends=None, window=1024):
        client = clients.enter_context(socket.socket())
        client.settimeout(30)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
        client.connect(("127.0.0.1", server.port))
        if sends is not None:
            if server.url.startswith("https"):
                certificate, _ = request.getfixturevalue("certificate_and_key")
                trust = ssl.create_default_context(cafile=certificate)
                client = trust.wrap_socket(client, server_hostname="127.0.0.1")
            clients.enter_context(client).sendall(sends)
        return client

    with ExitStack() as clients:
        yield connect


def test_every_kind_of_stalled_client_loses_its_socket(start, connect, tls):
    server = start(client_timeout=0.5, tls=tls)
    server.app.add_api_route("/large", lambda: Response(bytes(LARGE)))
    server.backend.gate.clear()
    job = server.jobs.submit(parse_spec(lasso_spec()))
    for _ in range(LARGE // 50_000):
        server.jobs.catalog.journal(job.id).notify("waiting", "x" * 50_000)
    connect(server)
    connect(server, b"GET /healthz HTT")
    readers = [connect(server, request(at)) for at in ("/large", f"/v1/jobs/{job.id}/events")]
    assert [answer_to(reader).status for reader in readers] == [200, 200]
    for first in (request("/healthz"), request("/absent", "POST", "Content-Length: 9\r\n")):
        answer_to(client := connect(server, first)).read()
        client.sendall(b"G")  # This ends Uvicorn's own wait between requests.
    eventually(lambda: sockets_held(server) == server.context.open_streams == 0, 20)
    assert not server.connections.open


def test_a_request_that_never_ends_is_dropped_however_it_trickles(start, connect):
    client = connect(start(client_timeout=0.3), b"GET /healthz HTTP/1.1\r\nX: ")
    with pytest.raises(ConnectionError):
        for _ in range(400):
            client.sendall(b"x")
            time.sleep(0.05)


def test_a_slow_reader_a_slow_route_and_a_quiet_stream_outlast_the_timeout(start, connect, tls):
    server = start(client_timeout=1, tls=tls)
    server.app.add_api_route("/large", lambda: Response(bytes(3 * LARGE)))
    server.app.add_api_route("/slow", lambda: time.sleep(1.5))
    server.backend.gate.clear()
    job = server.jobs.submit(parse_spec(lasso_spec()))
    connect(server, request(f"/v1/jobs/{job.id}/events"), 2**16)
    patient = connect(server, request("/slow"))
    download, received = answer_to(connect(server, request("/large"), 2**16)), 0
    while part := download.read(2**20):
        received += len(part)
        time.sleep(0.05)
    assert received == 3 * LARGE
    assert answer_to(patient).status == 200 and server.context.open_streams == 1


def test_silent_connections_are_bounded_and_give_way(start, connect, tls, monkeypatch):
    monkeypatch.setattr("dfal_api.connections.SPARE_CONNECTIONS", 4)
    server = start(max_streams=1, tls=tls)
    server.backend.gate.clear()
    job = server.jobs.submit(parse_spec(lasso_spec()))
    assert answer_to(connect(server, request(f"/v1/jobs/{job.id}/events"))).status == 200
    for _ in range(40):
        connect(server)
    assert answer_to(connect(server, request("/healthz"))).status == 200
    eventually(lambda: sockets_held(server) <= 5, 20)
    assert server.context.open_streams == 1


def test_with_every_connection_at_work_the_next_gets_a_429(start, connect, monkeypatch):
    monkeypatch.setattr("dfal_api.connections.SPARE_CONNECTIONS", 2)
    server = start(max_streams=1)
    upload = request("/v1/jobs", "POST", "Content-Length: 9\r\n") + b"{"
    senders = [connect(server, upload) for _ in range(3)]
    eventually(lambda: server.context.buffered_bytes == 3)
    assert_problem(server.http.get("/healthz"), 429, "3 connections", "--max-streams")
    senders[0].close()
    eventually(lambda: len(server.connections.open) == 2)
    assert server.metric('dfal_http_requests_total{route="none",status="429"}') == 1


def test_a_500_and_a_malformed_request_are_counted_and_carry_the_safety_headers(server, connect):
    server.app.add_api_route("/faulty", lambda: 1 / 0, name="faulty")
    for sends, route, status in ((request("/faulty"), "faulty", 500), (b"?\r\n\r\n", "none", 400)):
        response = answer_to(connect(server, sends))
        assert response.status == json.load(response)["status"] == status
        assert {name: response.headers[name] for name in SAFETY_HEADERS} == SAFETY_HEADERS
        assert response.will_close
        labels = f'route="{route}",status="{status}"'
        assert server.metric(f"dfal_http_requests_total{{{labels}}}") == 1


def test_head_answers_as_get_does(start):
    server = start(token="key")
    job_id = server.ended(server.client.submit(lasso_spec()).id).id
    paths = server.http.get("/openapi.json").json()["paths"]
    routes = [path.format(id=job_id, name="diabetes") for path in paths if "get" in paths[path]]
    for route in (*routes, "/", "/static/main.js", "/openapi.json", "/absent"):
        get, head = server.http.get(route), server.http.head(route)
        varying = {"date", "content-length"} if route == "/metrics" else {"date"}
        assert (head.status_code, head.content) == (get.status_code, b""), route
        for name in set(get.headers) - varying:
            assert head.headers[name] == get.headers[name], route
    assert server.http.head("/v1/jobs", headers={"Authorization": ""}).status_code == 401
    assert server.http.head(f"/v1/jobs/{job_id}/cancel").status_code == 405


def test_head_on_a_live_stream_ends_at_once_and_keeps_no_place(server):
    job_id, _ = held_job(server)
    response = server.http.head(f"/v1/jobs/{job_id}/events")
    assert response.headers["content-type"].startswith("text/event-stream")
    eventually(lambda: server.metric("dfal_event_streams") == 0, 20)
