"""A cross-validation over masked sites that dial out, beside the same job on cluster hosts."""

import asyncio
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from typing import Any

import yaml
from sklearn.datasets import load_breast_cancer

import dfal
from benchmarks.common import Row, converged
from benchmarks.on_ray import LATENCY
from dfal.backends.ray.backend import RayBackend
from dfal.backends.ray.runtime import start_ray
from dfal.driver.control import RunControl
from dfal.inputs import Files
from dfal.spec import parse_spec
from dfal.studies.run import run
from dfal_workers.site.agent.folder import initialise

SITES = ["north", "south", "west"]
DFAL = [sys.executable, "-m", "dfal_api"]


async def pass_on_late(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    on_their_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    async def deliver() -> None:
        while (entry := await on_their_way.get())[1]:
            await asyncio.sleep(entry[0] - time.monotonic())
            writer.write(entry[1])
        writer.close()

    delivery = asyncio.create_task(deliver())
    while content := await reader.read(2**20):
        on_their_way.put_nowait((time.monotonic() + LATENCY, content))
    on_their_way.put_nowait((0, b""))
    await delivery


def far_end_of(port: int) -> int:
    """A port that leads to this one, with the latency in each direction."""

    async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        near_reader, near_writer = await asyncio.open_connection("127.0.0.1", port)
        directions = pass_on_late(reader, near_writer), pass_on_late(near_reader, writer)
        await asyncio.gather(*directions, return_exceptions=True)

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(asyncio.start_server(join, "127.0.0.1", 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return server.sockets[0].getsockname()[1]


def write_sites(root: Path) -> None:
    """A folder for each site that dials out, and the same tables in the root for cluster hosts."""
    rows = load_breast_cancer(as_frame=True).frame
    tables = {name: {"path": f"{name}.csv"} for name in SITES}
    keys = {}
    for place, name in enumerate(SITES):
        (root / name).mkdir()
        keys[name] = initialise(root / name, name).public_key
        for folder in (root, root / name):
            rows[place :: len(SITES)].to_csv(folder / f"{name}.csv", index=False)
    for name in SITES:
        policy = {"tables": {name: tables[name]}, "group": keys}
        (root / name / "dfal-policy.yaml").write_text(yaml.safe_dump(policy))
    (root / "dfal-policy.yaml").write_text(yaml.safe_dump({"tables": tables}))
    (root / "sites.txt").write_text(yaml.safe_dump(keys))


def spec(placed: bool) -> dict[str, Any]:
    return {
        "nodes": [
            {"name": name, "data": {"table": name}, "placement": {"site": name} if placed else {}}
            for name in SITES
        ],
        "data": {"target": "target"},
        "loss": {"type": "logistic"},
        "penalties": [{"type": "l1", "weight": 1}],
        "standardize": True,
        "cross_validation": {},
        "solver": {"actors": "per-node"},
    }


def start_sites(root: Path, cleanup: ExitStack) -> dfal.Client:
    def start(*arguments: object) -> subprocess.Popen[str]:
        command = [*DFAL, *map(str, arguments)]
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, cwd=root
        )
        cleanup.enter_context(process)
        cleanup.callback(process.terminate)
        return process

    service = start("serve", "--port=0", "--no-dashboard", "--sites=sites.txt")
    url = service.stdout.readline().split()[-1]
    port = far_end_of(int(url.rpartition(":")[2]))
    for name in SITES:
        start("site", "run", name, f"--url=http://127.0.0.1:{port}")
    return cleanup.enter_context(dfal.Client(url))


def measure() -> Iterator[Row]:
    start_ray()
    with ExitStack() as cleanup:
        root = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        write_sites(root)
        client = start_sites(root, cleanup)
        control = RunControl(files=Files(root, confined=True))
        fresh = cleanup.enter_context(closing(RayBackend(link_latency=LATENCY)))
        warm = cleanup.enter_context(closing(RayBackend(warm=True, link_latency=LATENCY)))

        def one_turn() -> list[Any]:
            on_hosts = [run(parse_spec(spec(False)), backend, control) for backend in (fresh, warm)]
            return list(map(converged, [client.solve(spec(True)), *on_hosts]))

        masked, plain, _ = one_turn()
        if abs(masked.objective - plain.objective) > 1e-6 * plain.objective:
            raise RuntimeError(f"the masked fit has {masked.objective}, not {plain.objective}")
        turns = [[result.seconds for result in one_turn()] for _ in range(5)]
    seconds = median(turn[0] for turn in turns)
    to_fresh = median(turn[0] / turn[1] for turn in turns)
    to_warm = median(turn[0] / turn[2] for turn in turns)
    yield Row(
        f"breast cancer at three masked sites that dial out, {1e3 * LATENCY:.0f} ms each way",
        f"{seconds:.1f} s, {masked.sums} sums, {masked.bytes / plain.bytes:.1f} times the bytes. "
        f"{to_fresh:.2f} times as long as on cluster hosts, and {to_warm:.2f} times as long as on "
        "actors that are running already",
    )
