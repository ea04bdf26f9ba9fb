"""deploy/compose.yaml without a container engine: each service on a machine of namespaces."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil

from tests.cluster.manifests import DEPLOY, image_environment, load
from tests.cluster.namespaces import Machine, Switch

SITES = ("north", "south", "west")
VOLUMES = ("/data", "/state")
INHERITED = ("NUMBA_CACHE_DIR", "PYTHONPATH")

# Faults are noticed in seconds, not in the minute that suits a real network.
IMPATIENT_ENVIRONMENT = {
    "DFAL_HANG_TIMEOUT": "8",
    "RAY_worker_niceness": "0",
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "4000",
    "RAY_health_check_failure_threshold": "3",
    "RAY_gcs_rpc_server_reconnect_timeout_s": "10",
}
IMPATIENT_SERVICE = ["--checkpoint-seconds", "1", "--head-timeout", "8"]


def wait_for(condition, what, seconds=280):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.2)
    return outcome


def kill_all(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


class Container:
    """When its command ends, so does all else on the machine. Then it starts again."""

    def __init__(self, machine, command, environment, log):
        self.machine = machine
        self.command = command
        self.starts = 0
        self.enabled = True
        self._environment = environment
        self._log = log
        self._removed = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, daemon=True)
        self._supervisor.start()

    def kill(self):
        while processes := self.machine.processes():
            kill_all(processes)
            time.sleep(0.02)

    def remove(self):
        self._removed.set()
        while self._supervisor.is_alive():
            self.kill()
            self._supervisor.join(0.1)

    def _supervise(self):
        while not self._removed.wait(0.3):
            if self.enabled:
                with self._log.open("a") as log:
                    process = self.machine.start(
                        self.command,
                        env=self._environment,
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                    )
                self.starts += 1
                process.wait()
                self.kill()


class Lab:
    """Each machine sees its own folder at one common path, and no other machine's."""

    machine_names = (*load("compose.yaml")["services"], "user")
    scheme = "http"

    def __init__(self, cleanup, impatient):
        self._cleanup = cleanup
        self._impatient = impatient
        # Short, because Ray's sockets live below it.
        self.base = Path(tempfile.mkdtemp(prefix="dfal-lab-", dir="/tmp"))
        cleanup.callback(shutil.rmtree, self.base, ignore_errors=True)
        self.tokens = {name: secrets.token_hex(16) for name in ("RAY_AUTH_TOKEN", "DFAL_TOKEN")}
        self.switch = Switch()
        cleanup.callback(self.switch.destroy)
        self.addresses = {name: f"10.77.0.{i}" for i, name in enumerate(self.machine_names, 10)}
        lines = ["127.0.0.1 localhost", *(f"{ip} {name}" for name, ip in self.addresses.items())]
        (self.base / "hosts").write_text("\n".join(lines) + "\n")
        (self.base / "m").mkdir()
        self.machines = {name: self._build_machine(name, cleanup) for name in self.addresses}
        self.containers = {}
        self._start_containers()
        client = httpx.Client(timeout=20, trust_env=False, verify=self._trust())
        self._http = cleanup.enter_context(client)

    def folder(self, name):
        return self.base / "machines" / name

    def request(self, method, path, headers=(), **options):
        """Ask the service, from the user's machine."""
        return self._send(method, "api", 8000, path, "DFAL_TOKEN", dict(headers), **options)

    def dashboard(self, path, **query):
        reply = self._send("GET", "head", 8265, path, "RAY_AUTH_TOKEN", {}, params=query)
        return reply.raise_for_status().json()

    def ray_state(self, kind, **query):
        """A table from the Ray dashboard's API, such as `nodes` or `actors`."""
        reply = self.dashboard(f"/api/v0/{kind}", detail=1, limit=1000, **query)
        return reply["data"]["result"]["result"]

    def ray_metrics(self):
        return self._send("GET", "api", 8080, "/metrics", "RAY_AUTH_TOKEN", {}).text

    def live_actors(self):
        only_alive = {"filter_keys": "state", "filter_predicates": "=", "filter_values": "ALIVE"}
        return self.ray_state("actors", **only_alive)

    def wait_until_ready(self):
        def ready():
            with suppress(httpx.HTTPError):
                if self.request("GET", "/readyz").is_success:
                    alive = [node for node in self.ray_state("nodes") if node["state"] == "ALIVE"]
                    return {node["labels"].get("site") for node in alive} >= set(SITES)

        wait_for(ready, "the service and all sites")

    def logs(self):
        return "\n".join(
            f"--- {name}\n" + (self.folder(name) / "log").read_text(errors="replace")[-4000:]
            for name in self.containers
        )

    def _start_containers(self):
        for name in load("compose.yaml")["services"]:
            self._start_from_compose(name)

    def _start_from_compose(self, name, *flags):
        service = load("compose.yaml")["services"][name]
        command = [self._inside(word) for word in service["command"]]
        if name == "api":
            command += ["--max-running", "3", *(IMPATIENT_SERVICE if self._impatient else [])]
        impatience = IMPATIENT_ENVIRONMENT if self._impatient else {}
        self._start(name, [*command, *flags], self._environment(service) | impatience)

    def _start(self, name, command, environment):
        log = self.folder(name) / "log"
        self.containers[name] = Container(self.machines[name], command, environment, log)
        self._cleanup.callback(self.containers[name].remove)

    def _trust(self):
        """What the user's client checks certificates against."""
        return True

    def _send(self, method, name, port, path, token, headers, **options):
        headers["Authorization"] = f"Bearer {self.tokens[token]}"
        scheme = self.scheme if token == "DFAL_TOKEN" else "http"
        url = f"{scheme}://{self.addresses[name]}:{port}{path}"
        with self.machines["user"].network():
            return self._http.request(method, url, headers=headers, **options)

    def _build_machine(self, name, cleanup):
        for part in ("data", "state", "home", "t"):
            (self.folder(name) / part).mkdir(parents=True)
        machine = Machine(name)
        cleanup.callback(machine.destroy)
        self.switch.plug(machine, self.addresses[name])
        machine.run("mount", "--bind", self.base / "hosts", "/etc/hosts")
        machine.run("mount", "--bind", self.folder(name), self.base / "m")
        machine.run("mount", "--types", "tmpfs", "none", self.base / "machines")
        return machine

    def _inside(self, word):
        return f"{self.base}/m{word}" if word in VOLUMES else word

    def _environment(self, service):
        return {
            "PATH": f"{DEPLOY}:{Path(sys.executable).parent}:{os.environ['PATH']}",
            "RAY_TMPDIR": f"{self.base}/m/t",
            **{name: value for name, value in os.environ.items() if name in INHERITED},
            **{name: self._inside(value) for name, value in image_environment().items()},
            "HOME": f"{self.base}/m/home",
            **{name: self.tokens[name] for name in service["environment"]},
        }


@contextmanager
def running_lab(impatient=True, kind=Lab):
    with ExitStack() as cleanup:
        lab = kind(cleanup, impatient)
        try:
            lab.wait_until_ready()
            yield lab
        except Exception:
            print(lab.logs())
            raise
