import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from tests.service.harness import assert_pooled_answer, assert_problem, eventually, lasso_spec


def progress(number):
    blank = dict.fromkeys(["objective", "gap", "consensus_violation"], float("nan"))
    return blank | dict.fromkeys(
        ["round", "outer_iteration", "messages", "bytes", "seconds"], number
    )


def held_job(server):
    """A running job that emits nothing more by itself, and its journal."""
    server.backend.gate.clear()
    journal = server.jobs.catalog.journal(server.client.submit(lasso_spec()).id)
    eventually(lambda: journal.after(2))
    return journal.job.id, journal


def open_stream(server, job_id):
    reader = socket.socket()
    reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    reader.connect(("127.0.0.1", server.port))
    reader.sendall(f"GET /v1/jobs/{job_id}/events HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return reader


def test_the_stream_is_the_same_live_replayed_and_after_a_restart(start):
    server = start()
    job_id = server.client.submit(lasso_spec()).id
    live = list(server.client.events(job_id))
    names = [event.name for event in live]
    assert names[:4] == ["state", "state", "network", "progress"] and names[-1] == "result"
    states = [event.data["state"] for event in live if event.name == "state"]
    assert states == ["queued", "running", "finished"]
    assert_pooled_answer(live[-1].data)
    server.stop()

    server = start()
    assert list(server.client.events(job_id)) == live
    for position in (2, -3, -2):
        assert list(server.client.events(job_id, live[position].id)) == live[position + 1 :]
    route = f"/v1/jobs/{job_id}/events"
    assert server.http.get(route).text.startswith("id: 1\nevent: state\ndata: {")
    assert server.http.get(route, headers={"Last-Event-ID": str(live[-1].id)}).status_code == 204
    assert_problem(server.http.get(route, headers={"Last-Event-ID": "x"}), 422, "last-event-id")


def test_history_is_bounded_and_keeps_its_span_and_its_landmarks(start):
    server = start(max_events=40)
    job_id, journal = held_job(server)
    for number in range(1000):
        journal.add("progress", progress(number))
        if number == 500:
            journal.notify("rollback", "a line separator\u2028stays inside its event")
        if number % 97 == 0:
            journal.flush()
    server.client.cancel(job_id)
    server.ended(job_id)
    events = list(server.client.events(job_id))
    rounds = [event.data["round"] for event in events if event.name == "progress"]
    assert len(events) <= 40 and rounds == sorted(rounds) and (rounds[0], rounds[-1]) == (0, 999)
    assert [event.name for event in events if event.name != "progress"] == [
        *("state", "state", "network", "notice", "state", "result")
    ]
    assert events[3].data["gap"] is None


def test_a_reader_follows_a_job_across_a_restart_without_repeats(start):
    server = start()
    job_id, _ = held_job(server)
    with closing(type(server.client)(server.url)) as client, ThreadPoolExecutor() as pool:
        reading = pool.submit(lambda: list(client.events(job_id)))
        eventually(lambda: server.context.open_streams)
        server.stop()
        start(port=server.port)
        events = reading.result()
    assert [event.id for event in events] == sorted({event.id for event in events})
    assert [event.data["kind"] for event in events if event.name == "notice"] == ["suspended"]
    assert_pooled_answer(events[-1].data)


def test_streams_are_limited_and_a_vanished_reader_frees_its_place(start):
    server = start(max_streams=2)
    job_id, _ = held_job(server)
    with open_stream(server, job_id), open_stream(server, job_id):
        eventually(lambda: server.context.open_streams == 2)
        assert_problem(server.http.get(f"/v1/jobs/{job_id}/events"), 429, "--max-streams")
    eventually(lambda: server.metric("dfal_event_streams") == 0)


def test_a_reader_that_stops_reading_is_dropped_and_holds_up_nothing(start):
    server = start(client_timeout=0.3)
    job_id, journal = held_job(server)
    with open_stream(server, job_id):
        eventually(lambda: server.context.open_streams == 1)
        for _ in range(400):
            journal.notify("waiting", "x" * 50_000)
        eventually(lambda: server.context.open_streams == 0)
        server.backend.gate.set()
        assert server.ended(job_id).status == "converged"
