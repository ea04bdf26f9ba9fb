"""How jobs share cores and warm actors, and how they show in Ray."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import ray

from dfal.backends.protocol import HostRequest
from dfal.backends.ray import hosts as ray_hosts
from dfal.backends.ray import pool as ray_pool
from tests.ray.toy import ask, context, eventually, is_gone, requests


def test_a_jobs_actors_divide_the_cores_and_blas_has_one_thread(toy_backend):
    cores = toy_backend.capacity()
    for count in (1, 2):
        hosts = toy_backend.open(requests(count), context())
        share = max(1, cores // count)
        assert ask(hosts, 0, "threads") == (share, {1}, str(share))
        hosts.close()


def test_the_thread_count_can_be_fixed(make_backend):
    hosts = make_backend(threads=1).open(requests(1), context())
    assert ask(hosts, 0, "threads")[0] == 1


def test_jobs_on_several_threads_keep_apart(toy_backend):
    def job(number):
        hosts = toy_backend.open(requests(2), context(f"job{number}"))
        for _ in range(10):
            hosts.call(1, "note", *hosts.call(0, "add", number))
        notes = ask(hosts, 1, "read_notes")
        hosts.close()
        return notes

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(job, range(12))) == [[number] * 10 for number in range(12)]


def test_closed_hosts_take_no_calls(hosts):
    ask(hosts, 0, "pid")
    hosts.close()
    with pytest.raises(RuntimeError, match="closed"):
        hosts.call(0, "pid")


def test_the_pool_is_bounded_and_ends_with_its_back_end(make_backend, monkeypatch):
    monkeypatch.setattr(ray_pool, "_MOST_IDLE", 1)
    monkeypatch.setattr(ray_hosts, "_END_SECONDS", 60)
    backend = make_backend(warm=True)
    hosts = backend.open(requests(2), context())
    kept, surplus = ask(hosts, 0, "pid"), ask(hosts, 1, "pid")
    hosts.close()
    eventually(lambda: is_gone(surplus))
    assert not is_gone(kept)
    backend.close()
    eventually(lambda: is_gone(kept))


def test_a_pinned_actor_bears_its_jobs_name_and_ends_with_it(toy_backend):
    here = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
    hosts = toy_backend.open([HostRequest(["red", "white"], here)], context("wine"))
    pid = ask(hosts, 0, "pid")
    assert any(
        name.startswith("job wine nodes red, white") for name in ray.util.list_named_actors()
    )
    hosts.close()
    eventually(lambda: is_gone(pid))


def test_a_job_on_warm_actors_is_named_while_it_runs(toy_backend, monkeypatch):
    def names():
        return [name for name in ray.util.list_named_actors() if name.startswith("job lodger")]

    monkeypatch.setattr(ray_hosts, "_NAMEPLATE_SECONDS", 0)
    hosts = toy_backend.open(requests(2), context("lodger"))
    hosts.show_in_dashboard()
    assert "nodes n0, n1" in eventually(names)[0]
    hosts.close()
    eventually(lambda: not names())
