"""Dead, stopped, slow and unplaceable actors."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest
import ray

from dfal.backends.protocol import HostLostError, HostRequest, OutOfMemoryError, PlacementError
from dfal.backends.ray import cluster as ray_cluster
from dfal.backends.ray.backend import RayBackend
from dfal.backends.ray.watch import Deadlines
from dfal.driver.control import RunControl
from dfal.spec import parse_spec
from dfal.studies.run import run
from dfal_workers.errors import InputError
from tests.ray.toy import ask, context, eventually, is_gone, requests


def test_a_dead_actor_is_named_even_from_downstream(hosts):
    os.kill(ask(hosts, 1, "pid"), signal.SIGKILL)
    with pytest.raises(HostLostError, match="node 'n1'") as caught:
        ask(hosts, 0, "echo", *hosts.call(1, "pid"))
    assert caught.value.nodes == ["n1"]


def test_a_death_is_put_down_to_memory_if_the_kernel_has_counted_a_kill(hosts):
    os.kill(ask(hosts, 1, "pid"), signal.SIGKILL)
    actor = hosts._actors[1]
    actor.location = actor.location._replace(oom_kills=actor.location.oom_kills - 1)
    with pytest.raises(OutOfMemoryError, match="node 'n1' ran out of memory"):
        ask(hosts, 0, "echo", *hosts.call(1, "pid"))


@pytest.mark.parametrize(
    ("pinned", "advice"), [(False, "cannot be spread wider"), (True, "Give its host more memory")]
)
def test_a_job_that_cannot_spread_fails_when_memory_runs_out_again(ray_runtime, pinned, advice):
    class Greedy:
        def __init__(self, surroundings):
            pass

        def handle(self, *call):
            return bytearray(2**60)

        def close(self):
            pass

    here = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
    node = {"name": "big", "data": {"X": [[1]], "y": [1]}, "placement": here if pinned else {}}
    spec, notices = parse_spec({"nodes": [node], "loss": {"type": "squared"}}), []
    control = RunControl(on_event=lambda name, payload: notices.append(payload.get("kind")))
    with (
        closing(RayBackend(make_host=Greedy)) as backend,
        pytest.raises(OutOfMemoryError, match=f"node 'big'.* ran out of memory again.*{advice}"),
    ):
        run(spec, backend, control)
    assert notices.count("rollback") == 1


def test_a_host_that_missed_a_call_gives_no_answer(hosts):
    os.kill(ask(hosts, 1, "pid"), signal.SIGKILL)
    hosts.call(0, "note", *hosts.call(1, "pid"))
    with pytest.raises(HostLostError):
        ask(hosts, 0, "read_notes")


def test_a_host_that_waits_for_a_lost_one_still_hears_of_the_end(make_backend, tmp_path):
    hosts = make_backend().open(requests(2), replace(context(), audited=True))
    ask(hosts, 0, "on_close", (tmp_path / "ended").touch)
    os.kill(ask(hosts, 1, "pid"), signal.SIGKILL)
    with pytest.raises(HostLostError):
        ask(hosts, 0, "echo", *hosts.call(1, "pid"))
    hosts.close()
    assert (tmp_path / "ended").exists()


def test_a_stopped_actor_is_named_and_killed(make_backend):
    hosts = make_backend(hang_timeout=4).open(requests(2), context())
    pid = ask(hosts, 1, "pid")
    os.kill(pid, signal.SIGSTOP)
    with pytest.raises(HostLostError) as caught:
        ask(hosts, 0, "echo", *hosts.call(1, "pid"))
    assert caught.value.nodes == ["n1"]
    hosts.close()
    eventually(lambda: is_gone(pid))


def test_a_long_call_that_holds_the_interpreter_is_not_a_hang(make_backend):
    hosts = make_backend(hang_timeout=7).open(requests(1), context())
    assert ask(hosts, 0, "hold_the_interpreter", 9) is None


def test_a_post_that_is_never_taken_in_is_noticed(make_backend, monkeypatch):
    monkeypatch.setattr(Deadlines, "stall", 3)
    hosts = make_backend().open(requests(2), context())
    ask(hosts, 0, "post", 0, 1, "sleep", 600)
    with pytest.raises(HostLostError) as caught:
        eventually(lambda: not ask(hosts, 0, "pid"))
    assert "n1" in caught.value.nodes


def test_one_call_has_a_deadline(make_backend):
    hosts = make_backend(call_timeout=0.5).open(requests(1), context())
    with pytest.raises(HostLostError, match=r"over 0\.5 s on one call"):
        ask(hosts, 0, "sleep", 600)


def test_a_cancelled_job_leaves_no_busy_actor(toy_backend):
    cancelled = []

    def poll():
        if cancelled:
            raise InterruptedError

    hosts = toy_backend.open(requests(2), context(poll=poll))
    busy, idle = ask(hosts, 0, "pid"), ask(hosts, 1, "pid")
    cancelled.append(True)
    with pytest.raises(InterruptedError):
        ask(hosts, 0, "sleep", 600)
    hosts.close()
    hosts.close()
    eventually(lambda: is_gone(busy))
    assert not is_gone(idle)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_an_actor_harmed_in_the_pool_is_replaced(toy_backend, fault):
    first = toy_backend.open(requests(1), context())
    pid = ask(first, 0, "pid")
    first.close()
    os.kill(pid, fault)
    second = toy_backend.open(requests(1), context())
    assert ask(second, 0, "pid") != pid
    second.close()


def test_a_job_that_cannot_be_placed_says_why_and_leaves_nothing(make_backend):
    notices = []
    wanted = [HostRequest(["red"]), HostRequest(["white"], {"site": "porto"})]
    need = "a Ray host labelled site=porto for node 'white'"
    with pytest.raises(PlacementError, match=f"waited 1 s for {need}"):
        make_backend(placement_timeout=1).open(wanted, context("homeless", notices))
    assert notices == [("waiting", f"waiting for {need}", ["white"])]
    eventually(lambda: not any("homeless" in name for name in ray.util.list_named_actors()))


def test_a_label_that_ray_cannot_hold_is_bad_input(toy_backend):
    with pytest.raises(InputError, match="node 'a': the placement site=São Paulo"):
        toy_backend.open([HostRequest(["a"], {"site": "São Paulo"})], context())


def test_jobs_that_do_not_fit_together_take_turns(toy_backend, monkeypatch):
    monkeypatch.setattr(ray_cluster.Machine, "room", 3)
    notices = []
    first = toy_backend.open(requests(2), context())
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(toy_backend.open, requests(2), context(notices=notices))
        assert "room for 2 actors" in eventually(lambda: notices)[0][1]
        first.close()
        second = waiting.result()
    assert ask(second, 1, "add", 1, 2) == 3
    second.close()


def test_more_actors_than_memory_are_never_started(make_backend):
    with pytest.raises(PlacementError, match="room for 20000 actors"):
        make_backend(placement_timeout=0.1).open(requests(20_000), context())


def test_a_bad_timeout_variable_is_named(ray_runtime, monkeypatch):
    monkeypatch.setenv("DFAL_HANG_TIMEOUT", "soon")
    with pytest.raises(InputError, match="DFAL_HANG_TIMEOUT"):
        RayBackend()
