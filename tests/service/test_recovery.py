"""`dfal serve` on Ray, stopped in each way that a service gets stopped."""

import signal
import subprocess
from contextlib import ExitStack

import pytest

from tests.service.harness import (
    DFAL,
    ProcessServer,
    assert_pooled_answer,
    eventually,
    lasso_spec,
)

ROUNDS = 500
FLAGS = ["--max-running=1", "--checkpoint-seconds=0.2", "--head-timeout=2", "--stop-timeout=10"]


@pytest.mark.long
@pytest.mark.timeout(600)
def test_jobs_outlive_sigterm_sigkill_and_the_loss_of_the_head(tmp_path):
    with ExitStack() as cleanup:

        def restart():
            server = ProcessServer(tmp_path, *FLAGS)
            cleanup.callback(server.stop)
            return server

        def let_it_work(server):
            """Wait for a new checkpoint."""
            path = server.state / "jobs" / f"{running}.checkpoint.npz"
            before = path.exists() and path.read_bytes()
            eventually(lambda: path.exists() and path.read_bytes() != before)

        server = restart()
        second = [*DFAL, "serve", "--port=0", f"--state-dir={server.state}"]
        assert "another service" in subprocess.run(second, capture_output=True, text=True).stderr
        # It runs all its rounds, slowly enough to meet every fault.
        slow = lasso_spec(delay=0.03, method="nids", reference_objective=1e30, max_rounds=ROUNDS)
        running, queued = (server.client.submit(spec).id for spec in (slow, lasso_spec(1)))
        let_it_work(server)
        assert server.stop(signal.SIGTERM) == 0

        server = restart()
        let_it_work(server)
        last_accepted = server.client.submit(lasso_spec(2)).id
        assert server.stop(signal.SIGKILL) == -signal.SIGKILL

        server = restart()
        let_it_work(server)
        (head,) = server.processes_named("gcs_server")
        head.kill()
        assert server.stop(None) == 1

        server = restart()
        result = server.client.wait(running)
        assert result.rounds == ROUNDS
        assert_pooled_answer(result, status="max_rounds")
        assert_pooled_answer(server.client.wait(queued), seed=1)
        assert_pooled_answer(server.client.wait(last_accepted), seed=2)
        notices = [e.data for e in server.client.events(running) if e.name == "notice"]
        rounds = [int(n["message"].split()[-1]) for n in notices if n["kind"] == "resumed"]
        assert len(rounds) >= 2 and 0 < rounds[0] < rounds[-1]
