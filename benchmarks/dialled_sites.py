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

import numpy as np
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


class FarLink:
    """A port that leads to another. Bytes take `seconds` in each direction."""

    def __init__(self, target_port: int) -> None:
        self.seconds = LATENCY
        self._target_port = target_port
        loop = asyncio.new_event_loop()
        server = loop.run_until_complete(asyncio.start_server(self._join, "127.0.0.1", 0))
        self.port = server.sockets[0].getsockname()[1]
        threading.Thread(target=loop.run_forever, daemon=True).start()

    async def _join(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        near_reader, near_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
        directions = self._pass_on(reader, near_writer), self._pass_on(near_reader, writer)
        await asyncio.gather(*directions, return_exceptions=True)

    async def _pass_on(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        on_their_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver() -> None:
            while (entry := await on_their_way.get())[1]:
                await asyncio.sleep(entry[0] - time.monotonic())
                writer.write(entry[1])
            writer.close()

        delivery = asyncio.create_task(deliver())
        while content := await reader.read(2**20):
            on_their_way.put_nowait((time.monotonic() + self.seconds, content))
        on_their_way.put_nowait((0, b""))
        await delivery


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


def start_sites(root: Path, cleanup: ExitStack) -> tuple[dfal.Client, FarLink]:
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
    link = FarLink(int(url.rpartition(":")[2]))
    for name in SITES:
        start("site", "run", name, f"--url=http://127.0.0.1:{link.port}")
    return cleanup.enter_context(dfal.Client(url)), link


def measure() -> Iterator[Row]:
    start_ray()
    with ExitStack() as cleanup:
        root = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        write_sites(root)
        client, link = start_sites(root, cleanup)
        control = RunControl(files=Files(root, confined=True))
        fresh = cleanup.enter_context(closing(RayBackend(link_latency=LATENCY)))
        warm = cleanup.enter_context(closing(RayBackend(warm=True, link_latency=LATENCY)))

        def at_sites(each_way: float) -> dfal.Result:
            link.seconds = each_way
            return converged(client.solve(spec(placed=True)))

        def on_hosts(backend: RayBackend) -> dfal.Result:
            return converged(run(parse_spec(spec(placed=False)), backend, control))

        masked = at_sites(LATENCY)
        plain = on_hosts(warm)
        if abs(masked.objective - plain.objective) > 1e-6 * plain.objective:
            raise RuntimeError(f"the masked fit has {masked.objective}, not {plain.objective}")
        turns = [
            (at_sites(LATENCY), at_sites(LATENCY / 2), on_hosts(fresh), on_hosts(warm))
            for _ in range(5)
        ]
    far, near, started, running = np.array([[one.seconds for one in turn] for turn in turns]).T
    for seconds, way in ((far, "each way"), (near, "there and back")):
        yield Row(
            f"Three masked sites that dial out, {1e3 * LATENCY:.0f} ms {way}",
            f"{median(seconds):.1f} s: {median(seconds / started):.2f} times as long as on cluster "
            f"hosts, and {median(seconds / running):.2f} times as long as on running actors",
        )
    traffic = f"{masked.bytes / 1e6:.0f} MB, {masked.bytes / plain.bytes:.1f} times the unmasked"
    yield Row("Their traffic", f"{masked.sums} sums and {traffic}")
