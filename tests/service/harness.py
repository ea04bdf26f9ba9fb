"""Servers and problems for the service's tests."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import fields

import httpx
import numpy as np
import psutil
from sklearn.linear_model import Lasso

from dfal.backends.local import LocalBackend
from dfal.client import Client
from dfal.inputs import ProblemLimits
from dfal.jobs.folder import StateFolder
from dfal.jobs.manager import JobManager
from dfal.jobs.settings import JobSettings
from dfal_api.context import Context, HttpSettings
from dfal_api.server import Server, listen

DFAL = [sys.executable, "-c", "import sys; from dfal_api.cli import main; sys.exit(main())"]
WEIGHT = 0.1


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.02)
    return value


def rows(seed=0, count=60):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, 5))
    return X, X @ [2.0, 0.0, -1.0, 0.0, 0.5] + 3 + 0.1 * rng.normal(size=count)


def lasso_spec(seed=0, delay=0.0, **solver):
    X, y = rows(seed)
    return {
        "nodes": [
            {"name": name, "data": {"X": X[i::3].tolist(), "y": y[i::3].tolist()}, "delay": delay}
            for i, name in enumerate(["north", "east", "south"])
        ],
        "loss": {"type": "squared"},
        "penalties": [{"type": "l1", "weight": WEIGHT}],
        "solver": {"tolerance": 1e-9} | solver,
    }


def endless_spec(**solver):
    """No model comes near this reference objective, so only a cancellation ends the job."""
    return lasso_spec(method="nids", reference_objective=1e30, max_rounds=10**12, **solver)


def assert_pooled_answer(result, seed=0, status="converged"):
    pooled = Lasso(alpha=WEIGHT, tol=1e-12).fit(*rows(seed))
    assert result["status"] == status
    np.testing.assert_allclose(result["coefficients"], pooled.coef_, atol=1e-3)
    np.testing.assert_allclose(result["intercept"], pooled.intercept_, atol=1e-3)


def write_sites(folder, seed=0):
    """The rows of `lasso_spec` as files. Returns the spec that reads them."""
    table = np.column_stack(rows(seed))
    spec = lasso_spec(seed) | {"data": {"target": "y"}}
    for i, node in enumerate(spec["nodes"]):
        node["data"] = {"path": f"{node['name']}.csv"}
        path = folder / node["data"]["path"]
        np.savetxt(path, table[i::3], delimiter=",", header="a,b,c,d,e,y", comments="")
    return spec


class GatedBackend(LocalBackend):
    """Holds jobs at their start while the gate is shut, and can make them fail there."""

    def __init__(self):
        super().__init__(threads=1)
        self.gate = threading.Event()
        self.gate.set()
        self.error = None

    def open(self, requests, job):
        while not self.gate.wait(0.01):
            job.poll()
        if self.error is not None:
            raise self.error
        return super().open(requests, job)


class Reachable:
    def connect(self, url, token):
        self.url, self.port = url, httpx.URL(url).port
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(
            base_url=url,
            headers=headers,
            timeout=120,
            trust_env=False,
            limits=httpx.Limits(keepalive_expiry=2),
        )
        self.client = Client(url, token)

    def disconnect(self):
        self.http.close()
        self.client.close()

    def wait_for(self, job_id, condition):
        return eventually(lambda: condition(job := self.client.job(job_id)) and job)

    def ended(self, job_id):
        return self.wait_for(job_id, lambda job: job.is_final)

    def metric(self, name):
        text = self.http.get("/metrics").text
        return float(re.search(rf"^{re.escape(name)} (\S+)$", text, re.MULTILINE)[1])


class ThreadServer(Reachable):
    """The real application on a real socket, in this process. It starts in an instant."""

    def __init__(self, folder, backend=None, port=0, tls=None, min_free_bytes=0, **settings):
        def pick(kind):
            return {f.name: settings.pop(f.name) for f in fields(kind) if f.name in settings}

        self.state, self.data = folder / "state", folder / "data"
        self.data.mkdir(exist_ok=True)
        self.backend = backend or GatedBackend()
        self.healthy = True
        jobs = JobSettings(self.data, ProblemLimits(**pick(ProblemLimits)), **pick(JobSettings))
        self.jobs = JobManager(StateFolder(self.state, min_free_bytes), jobs)
        self.context = Context(self.jobs, HttpSettings(**settings), lambda: self.healthy)
        self.jobs.start(self.backend, lambda: self.healthy)
        listener = listen("127.0.0.1", port, False)
        self._server = Server(self.context, tls)
        self.app, self.connections = self._server.config.app, self._server.connections
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        scheme = "https" if tls else "http"
        self.connect(f"{scheme}://127.0.0.1:{listener.getsockname()[1]}", settings.get("token"))
        self._thread.start()
        eventually(lambda: self._server.started)

    def stop(self):
        if self._thread.is_alive():
            self.disconnect()
            self._server.should_exit = True
            self._thread.join()
            self.jobs.close()


class ProcessServer(Reachable):
    """`dfal serve` itself, on an embedded Ray."""

    def __init__(self, folder, *flags, token=None):
        self.state, self.data, self.log = folder / "state", folder / "data", folder / "log"
        self.data.mkdir(exist_ok=True)
        command = [*DFAL, "serve", "--port=0", "--no-dashboard", *flags]
        command += [f"--state-dir={self.state}", f"--data-root={self.data}"]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                command,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=os.environ | {"DFAL_TOKEN": token or ""},
            )
        first_line = self.process.stdout.readline()
        assert first_line.startswith("dfal service:"), self.log.read_text()
        self.connect(first_line.split()[-1], token)

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def processes_named(self, text):
        found = []
        for process in self.descendants():
            with suppress(psutil.Error):
                if text in "".join(process.cmdline()[:1]):
                    found.append(process)
        return found

    def actors(self):
        return self.processes_named("ray::HostActor") + self.processes_named("ray::Nameplate")

    def busy_actors(self, seconds=0.5):
        """An idle actor still spends a few percent of a core on Ray's housekeeping."""
        before, busy = {}, []
        for actor in self.actors():
            with suppress(psutil.NoSuchProcess):
                before[actor] = sum(actor.cpu_times()[:2])
        time.sleep(seconds)
        for actor, used in before.items():
            with suppress(psutil.NoSuchProcess):
                if sum(actor.cpu_times()[:2]) - used > 0.1 * seconds:
                    busy.append(actor)
        return busy

    def stop(self, how=signal.SIGTERM):
        """Send the signal, if any, and return the exit code. A clean exit leaves no process."""
        family = self.descendants() if self.process.poll() is None else []
        self.disconnect()
        try:
            if how is not None:
                self.process.send_signal(how)
            code = self.process.wait(120)
            if code == 0:
                eventually(lambda: not any(map(_is_running, family)), 10)
            return code
        finally:
            self.process.kill()
            self.process.stdout.close()
            for process in family:
                with suppress(psutil.Error):
                    process.kill()


def _is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_problem(response, status, *words):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    body = response.json()
    assert body.keys() - {"options"} == {"type", "title", "status", "detail"}
    assert body["status"] == status
    for word in words:
        assert word in body["detail"]
