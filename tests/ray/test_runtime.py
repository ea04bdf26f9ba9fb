"""Starting, joining and leaving Ray."""

import ipaddress
import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from dfal.backends.ray import runtime as runtime_module
from dfal.backends.ray.runtime import RayUnavailableError, start_ray
from tests.cluster.namespaces import Machine, Switch, why_not_possible
from tests.ray.toy import eventually

PROGRAM = """
import json, os, signal, threading, time, urllib.request
import psutil, ray
from dfal import Loss
from dfal.backends.protocol import HostRequest, JobContext
from dfal.backends.ray.backend import RayBackend
from dfal.backends.ray.runtime import start_ray, this_node

class Mine(Loss):
    def value(self, prediction, y): return prediction - y
    def derivative(self, prediction, y): return 1

class Host:
    def __init__(self, surroundings): print("noise from an actor")
    def handle(self, loss): return loss.value(5, 3), os.environ["HOME"]
    def close(self): pass

environment = dict(os.environ)
starter = threading.Thread(target=start_ray, kwargs={"dashboard": True})
starter.start()
starter.join()
runtime = start_ray()
hosts = RayBackend(make_host=Host).open([HostRequest(["a"])], JobContext("j", print, lambda: None))
doomed = ray.remote(num_cpus=0)(Host).remote(None)
ray.wait([doomed.__ray_call__.remote(lambda _: os.kill(os.getpid(), signal.SIGKILL))])
time.sleep(1)  # Ray announces the death, and must not do so on stdout.
token = open(os.path.expanduser("~/.ray/auth_token")).read()
headers = {"Authorization": f"Bearer {token}"}
page = urllib.request.Request(runtime.dashboard_url + "/api/v0/actors", headers=headers)
print(json.dumps({
    "answer": hosts.get(hosts.call(0, Mine())[0]),
    "healthy": runtime.healthy(),
    "actors": urllib.request.urlopen(page).read().decode(),
    "listeners": [c.laddr.ip for c in psutil.net_connections() if c.status == "LISTEN"],
    "folder": this_node().get_temp_dir_path(),
    "changed": [name for name in ("HOME", "RAY_AUTH_TOKEN", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
                if os.environ.get(name) != environment.get(name)],
}))
"""


@pytest.mark.skipif(why_not_possible() is not None, reason=str(why_not_possible()))
def test_embedded_ray_stays_on_the_machine_and_leaves_nothing(tmp_path):
    with ExitStack() as stack:
        switch, machine = Switch(), Machine("laptop")
        stack.callback(switch.destroy)
        stack.callback(machine.destroy)
        switch.plug(machine, "10.77.0.2")
        # With a route, any attempt to reach out shows as a packet. The switch drops it.
        machine.run("ip", "route", "add", "default", "via", "10.77.0.1")
        (tmp_path / "hosts").write_text("127.0.0.1 localhost laptop\n")
        machine.run("mount", "--bind", tmp_path / "hosts", "/etc/hosts")
        (tmp_path / "program.py").write_text(PROGRAM)
        program = machine.start(
            [sys.executable, tmp_path / "program.py"],
            env={"PATH": os.environ["PATH"], "HOME": str(tmp_path)},
            stdout=subprocess.PIPE,
        )
        report = json.loads(program.communicate()[0])

        assert program.returncode == 0
        assert report["answer"] == [2, str(tmp_path)]
        assert report["healthy"]
        assert "job j node a" in report["actors"]
        assert report["changed"] == []
        listeners = [ipaddress.ip_address(address) for address in report["listeners"]]
        assert listeners
        assert all((getattr(a, "ipv4_mapped", None) or a).is_loopback for a in listeners), listeners
        assert machine.traffic()["packets_sent"] == 0
        eventually(lambda: not machine.processes(), seconds=5)
        assert not Path(report["folder"]).exists()


def test_starting_again_gives_the_same_ray(ray_runtime):
    assert start_ray() is ray_runtime
    assert ray_runtime.healthy()
    with pytest.raises(RayUnavailableError, match="already uses"):
        start_ray("127.0.0.1:1")


def test_a_ray_that_the_user_started_is_used_and_left_running(ray_runtime, monkeypatch):
    monkeypatch.setattr(runtime_module, "_current", None)
    borrowed = start_ray()
    assert borrowed is not ray_runtime
    borrowed.shutdown()
    assert ray_runtime.healthy()


def test_an_address_where_nothing_listens_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(RayUnavailableError, match=f"cannot reach Ray at '{address}'"):
            runtime_module._join(address, ExitStack())


@pytest.mark.parametrize("address", ["localhost", "ray://localhost:10001", "localhost:port", ""])
def test_a_malformed_address_is_explained(address):
    with pytest.raises(RayUnavailableError, match="HOST:PORT"):
        runtime_module._join(address, ExitStack())


def test_only_the_folders_of_dead_processes_are_swept():
    with ExitStack() as living:
        in_use = runtime_module._scratch_folder(living)
        with ExitStack() as stack:
            abandoned = runtime_module._scratch_folder(stack)
        abandoned.mkdir()
        (abandoned / "in-use").touch()
        runtime_module._scratch_folder(living)
        assert in_use.exists()
        assert not abandoned.exists()
