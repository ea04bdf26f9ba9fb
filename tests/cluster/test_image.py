"""The image's install steps and entry points, as its own user, with no network but a switch."""

import json
import os
import re
import secrets
import shutil
import stat
import tempfile
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path

import httpx
import psutil
import pytest

from tests.cluster.image import Image
from tests.cluster.lab import wait_for
from tests.cluster.launcher import docker_run, initialize
from tests.cluster.manifests import DEPLOY, ROOT, instructions, load
from tests.cluster.namespaces import Switch, why_not_possible
from tests.s3 import parquet, running_s3
from tests.service.harness import assert_pooled_answer, lasso_spec, rows

pytestmark = pytest.mark.skipif(why_not_possible() is not None, reason=str(why_not_possible()))

TOKENS = {name: secrets.token_hex(16) for name in ("RAY_AUTH_TOKEN", "DFAL_TOKEN")}
LAUNCHER = load("ray-up.yaml")
HEAD_ADDRESS = "10.78.0.10"
"""That of the first container."""


@pytest.fixture(scope="module")
def image():
    with tempfile.TemporaryDirectory(prefix="dfal-image-") as folder:
        yield Image(Path(folder, "image"))


@pytest.fixture
def containers(image):
    """Makes containers that know each other by name."""
    made = []

    def make(*names, **options):
        addresses = {name: f"10.78.0.{number}" for number, name in enumerate(names, 10)}
        for name, address in addresses.items():
            made.append(image.container(name, cleanup, **options))
            switch.plug(made[-1].machine, address)
            with made[-1].path("/etc/hosts").open("a") as hosts:
                hosts.writelines(f"{ip} {other}\n" for other, ip in addresses.items())
        return made

    with ExitStack() as cleanup:
        cleanup.callback((switch := Switch()).destroy)
        yield make
        for container in made:
            for log in (*container.folder.glob("log"), *container.path("/state").glob("*.log")):
                print(f"--- {container.machine.name}\n{log.read_text()[-4000:]}")
    for container in made:
        shutil.rmtree(container.folder)


def ask(container, method, route, **options):
    options["headers"] = {"Authorization": f"Bearer {TOKENS['DFAL_TOKEN']}"}
    with container.machine.network():
        url = f"http://127.0.0.1:8000{route}"
        return httpx.request(method, url, timeout=60, trust_env=False, **options)


def wait_until_ready(container, *processes):
    def ready():
        assert [process.poll() for process in processes] == [None] * len(processes)
        with suppress(httpx.TransportError):
            return ask(container, "GET", "/readyz").is_success

    wait_for(ready, "the service")


def wait_until_logged(container, text, process):
    log = container.folder / "log"
    wait_for(lambda: text in log.read_text() or process.poll() is not None, text)


def ended_job(container, spec):
    route = "/v1/jobs/" + ask(container, "POST", "/v1/jobs", json=spec).json()["id"]
    ask(container, "GET", f"{route}/events")  # It ends with the job.
    return ask(container, "GET", route).json()


def assert_runs_as_user_1000(container):
    users = set()
    for process in container.machine.processes():
        with suppress(psutil.NoSuchProcess):
            users.update(process.uids())
    assert users == {1000}


def assert_store_fits_shared_memory(container):
    commands = []
    for process in container.machine.processes():
        with suppress(psutil.NoSuchProcess):
            commands += process.cmdline() if process.name() == "raylet" else []
    options = dict(word.partition("=")[::2] for word in commands)
    assert options["--plasma_directory"] == "/dev/shm"
    room = shutil.disk_usage(container.path("/dev/shm")).total
    assert int(options["--object_store_memory"]) <= room


def owner_and_mode(path):
    return path.stat().st_uid, stat.S_IMODE(path.stat().st_mode)


def test_the_build_installs_the_package_and_private_folders(containers):
    (container,) = containers("built")
    where = container.run("python", "-c", "import dfal_api; print(*dfal_api.__path__)")
    assert where.startswith("/opt/python/")
    for folder in ("/state", "/audit", "/home/dfal/.ray"):
        assert owner_and_mode(container.path(folder)) == (1000, 0o700)
    assert container.run("sh", "-c", "echo $HOME") == container.run("sh", "-c", "echo ~dfal")


def test_the_default_command_serves_and_solves(containers):
    shm_size = re.search(r"docker run --shm-size (\w+)", (ROOT / "docs/deploy.md").read_text())[1]
    (container,) = containers("alone", shm_size=shm_size)
    service = container.start(*instructions("CMD")[0], DFAL_TOKEN=TOKENS["DFAL_TOKEN"])
    wait_until_ready(container, service)
    job = ended_job(container, lasso_spec())
    assert_pooled_answer(ask(container, "GET", f"/v1/jobs/{job['id']}/result").json())
    assert_runs_as_user_1000(container)
    assert_store_fits_shared_memory(container)
    # The package's own folder is root's, so the compiled kernels need another place.
    assert any(container.path("/home/dfal").rglob("*.nbi"))


def test_composes_cluster_reads_a_bucket_and_its_site_keeps_its_log(containers, request):
    services = load("compose.yaml")["services"] | load("compose.bucket.yaml")["services"]
    services = {name: services[name] for name in ("head", "north", "general", "api")}
    (shm_size,) = {service["shm_size"].removesuffix("b") for service in services.values()}
    head, north, _, api = cluster = containers(*services, shm_size=shm_size)
    (volume,) = (one for one in services["north"]["volumes"] if one.endswith(":ro"))
    source, target, _ = volume.split(":")
    north.bind(DEPLOY / source, target)
    request.addfinalizer((cleanup := ExitStack()).close)
    s3 = cleanup.enter_context(running_s3(HEAD_ADDRESS, head.machine.network))
    settings = TOKENS | {"DFAL_BUCKET": s3.url("open")}
    env_files = {"general.env": s3.environment}
    processes = []
    # In turn: on a busy machine Ray's start can time out, and nothing here would repeat it.
    for container, service in zip(cluster, services.values(), strict=True):
        variables = environment_of(service, settings, env_files)
        processes.append(container.start(*service["command"], **variables))
        wait_until_logged(container, "Ray runtime started", processes[-1])
    wait_until_ready(api, *processes)

    node = {"name": "clinic", "data": {"table": "visits"}, "placement": {"site": "north"}}
    job = ended_job(api, {"nodes": [node], "data": {"target": "y"}, "loss": {"type": "squared"}})
    entry = json.loads(north.path("/audit/audit.jsonl").read_text())
    assert (entry["job"], entry["event"], entry["rule"]) == (job["id"], "refused", "tables")

    X, y = rows()
    s3.put("open/visits/0.parquet", parquet(dict(zip("abcdey", [*X.T, y], strict=True))))
    for path in ("visits", s3.url("open/visits")):
        data = {"path": path, "target": "y", "split": {"parts": 2}}
        job = ended_job(api, lasso_spec() | {"nodes": [], "data": data})
        assert job["error"] is None
        assert_pooled_answer(ask(api, "GET", f"/v1/jobs/{job['id']}/result").json())
    for container in cluster:
        assert_runs_as_user_1000(container)
        assert_store_fits_shared_memory(container)


def environment_of(service, settings, env_files):
    """As Compose makes it from `.env` and the service's own files."""
    variables = {}
    for file in service.get("env_file", []):
        variables |= env_files.get(file["path"], {})
    for name, template in service["environment"].items():
        variables[name] = settings[re.match(r"\$\{(\w+)", template)[1]]
    return variables


def test_the_launchers_head_finds_its_token_and_starts_the_service(image, containers, tmp_path):
    words = docker_run("head", image.environment)
    (shm_size,) = (word[11:-1] for word in words if word.startswith("--shm-size="))
    (head,) = containers("head", shm_size=int(float(shm_size)))
    token = tmp_path / "token"
    token.write_text(TOKENS["RAY_AUTH_TOKEN"])
    token.chmod(0o600)
    os.chown(token, 1000, 1000)
    head.bind(token, words[words.index("-v") + 1].split(":")[1])

    initialize("head", tmp_path)
    for volume in (value for flag, value in pairwise(words) if flag == "--volume"):
        source, target, *mode = volume.replace("/srv/dfal", str(tmp_path)).split(":")
        head.bind(source, target, read_only=mode == ["ro"])

    # A new container has nothing to stop, and the autoscaler would call AWS.
    commands = [line for line in LAUNCHER["head_start_ray_commands"] if line != "ray stop"]
    for command in (re.sub(r" --autoscaling-config=\S+", "", line) for line in commands):
        assert "autoscaling" not in command and "stop" not in command
        started = head.start("bash", "-c", command, RAY_AUTH_MODE=LAUNCHER["auth_mode"])
        assert started.wait() == 0
    wait_until_ready(head)
    assert_runs_as_user_1000(head)
    assert_store_fits_shared_memory(head)
    assert owner_and_mode(tmp_path / "state") == (1000, 0o700)
    assert (tmp_path / "state/jobs.sqlite").exists()
