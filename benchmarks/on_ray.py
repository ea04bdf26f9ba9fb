"""Real Ray actors: two against one, memory, the cost of a round, and a slow node."""

import socket
import struct
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks.bare_ray import BareExchange
from benchmarks.common import PeakMemory, Row, best_time, converged
from benchmarks.tall_data import logistic_spec, parts, tall_data
from dfal.backends.local import LocalBackend
from dfal.backends.protocol import Backend
from dfal.backends.ray.backend import RayBackend
from dfal.backends.ray.runtime import start_ray
from dfal.driver.control import RunControl
from dfal.spec import parse_spec
from dfal.studies.run import run

LATENCY = 0.02
_TCP_BYTES = struct.Struct("120xQQ")
"""Linux's `tcp_info`, up to the bytes that the peer has acknowledged and those received."""


def solve_on(backend: RayBackend, spec: dict[str, Any]) -> Any:
    return converged(run(parse_spec(spec), backend, RunControl()))


def write_sites(folder: Path) -> tuple[list[dict[str, str]], int]:
    X, y = tall_data()
    for i, part in enumerate(parts(X, y)):
        np.savez(folder / f"site{i}.npz", **part)
    return [{"path": str(folder / f"site{i}.npz")} for i in range(8)], X.nbytes


def reading_speedup() -> float:
    """What bounds the gain from a second core, for work that is all passes over the rows."""
    halves = np.ones((2, 40_000_000))
    with ThreadPoolExecutor(2) as pool:
        one = best_time(lambda: [half.max() for half in halves], 10)[0]
        return one / best_time(lambda: list(pool.map(np.max, halves)), 10)[0]


def scaling_rows(backend: RayBackend) -> Iterator[Row]:
    solve_on(backend, logistic_spec(parts(*tall_data(4000)), actors=2))
    with tempfile.TemporaryDirectory() as folder:
        files, size = write_sites(Path(folder))
        with PeakMemory() as peak:
            solve_on(backend, logistic_spec(files, actors=2))
        one, two = (
            best_time(partial(solve_on, backend, logistic_spec(files, actors=count)), 4)[0]
            for count in (1, 2)
        )
    measured = f"{one:.2f} s on one actor and {two:.2f} s on two, {one / two:.2f} times as fast"
    measured += f". Two threads read memory {reading_speedup():.2f} times as fast as one"
    yield Row("The tall problem on Ray, from files", measured)
    measured = f"{peak.bytes / 1e6:.0f} MB, {peak.bytes / size:.2f} times the data's size"
    yield Row("Its peak memory above idle Ray", measured)


def slow_node_rows(backend: RayBackend) -> Iterator[Row]:
    data = parts(*tall_data(2000, 20), 10)
    solve_on(backend, logistic_spec(data, 0.01, actors="per-node"))
    for graph in ("ring", "complete"):
        seconds = {}
        for method in ("afal-rbcd", "afal", "dfal"):
            spec = logistic_spec(data, 0.01, method=method, actors="per-node")
            spec["graph"] = {"type": graph}
            for i, node in enumerate(spec["nodes"]):
                node["delay"] = 0.2 if i == 3 else 0.02
            seconds[method] = time_solving(backend, spec)
        ratio = seconds["dfal"] / seconds["afal-rbcd"]
        measured = ", ".join(f"`{name}` {value:.1f} s" for name, value in seconds.items())
        work = f"One node of ten is ten times slower, {graph} graph"
        yield Row(work, f"{measured}. `afal-rbcd` is {ratio:.1f} times as fast as `dfal`")


def time_solving(backend: RayBackend, spec: dict[str, Any]) -> float:
    """From the first report on, which leaves out starting the actors."""
    times = []

    def note(name: str, payload: dict[str, Any]) -> None:
        times.extend([payload["seconds"]] if name == "progress" else [])

    return converged(run(parse_spec(spec), backend, RunControl(on_event=note))).seconds - times[0]


def socket_bytes() -> Counter[object]:
    """What the kernel has counted on each TCP connection of this process, both ways together."""
    counts: Counter[object] = Counter()
    for link in psutil.Process().net_connections("tcp"):
        with suppress(OSError), socket.fromfd(link.fd, link.family, link.type) as twin:
            info = twin.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_BYTES.size)
            counts[link.laddr, link.raddr] = sum(_TCP_BYTES.unpack(info))
    return counts


def round_cost(
    backend: RayBackend, method: str, actors: int, graph: str, features: int
) -> tuple[float, float, float]:
    """A round's seconds, the driver's bytes and the neighbours' bytes, with its sums and checks.

    Ray sends values under 100 KiB over sockets, and up to 3,000 features the driver meets no other.
    """
    data = parts(*tall_data(20 * actors, features), actors)
    solver = {"method": method, "actors": "per-node", "max_rounds": 60, "tolerance": 1e-14}
    spec = logistic_spec(data, 0.01) | {"graph": {"type": graph}, "solver": solver}
    reports: list[tuple[int, float]] = []
    before: Counter[object] = Counter()
    edges = 0

    def note(name: str, payload: dict[str, Any]) -> None:
        nonlocal edges
        edges = payload.get("edge_count", edges)
        if name == "progress":
            if not reports:
                before.update(socket_bytes())
            reports.append((payload["round"], time.perf_counter()))

    run(parse_spec(spec), backend, RunControl(on_event=note))
    carried = (socket_bytes() - before).total()  # Warm actors keep their connections.
    (first, began), (last, ended) = reports[0], reports[-1]
    rounds = last - first
    return (ended - began) / rounds, carried / rounds, 2 * edges * 8 * (features + 1)


def later_round_seconds(backend: Backend, spec: dict[str, Any]) -> float:
    """Over the rounds from 100 to 400, with their sums and checks."""

    def seconds(rounds: int) -> float:
        limited = spec | {"solver": spec["solver"] | {"max_rounds": rounds}}
        result = run(parse_spec(limited), backend, RunControl())
        if result.rounds != rounds:
            raise RuntimeError(f"a timed run ended after {result.rounds} rounds")
        return result.seconds

    return (min(seconds(400), seconds(400)) - min(seconds(100), seconds(100))) / 300


def overhead_row(backend: RayBackend) -> Row:
    solver = {"method": "dfal", "actors": "per-node", "tolerance": 1e-15, "share": "scales"}
    spec = logistic_spec(parts(*tall_data(60, 20), 3), 1e-4, **solver)
    with closing(BareExchange(3)) as exchange:
        times = [
            (
                later_round_seconds(backend, spec),
                min(exchange.seconds(21), exchange.seconds(21)),
                later_round_seconds(LocalBackend(threads=1), spec),
            )
            for _ in range(7)
        ]
    on_ray, bare, work = 1e3 * np.median(times, axis=0)
    # The machine's pace drifts, so each ratio is of neighbouring runs.
    ratio = np.median([whole / (exchanging + working) for whole, exchanging, working in times])
    return Row(
        "A round of `dfal` in a long fit: 3 actors, complete graph, 20 features",
        f"{on_ray:.1f} ms, {ratio:.2f} times a bare exchange ({bare:.1f} ms) "
        f"plus the round's work in process ({work:.1f} ms)",
    )


def round_rows(backend: RayBackend) -> Iterator[Row]:
    yield overhead_row(backend)
    for method, actors, graph, features in (
        ("dfal", 2, "complete", 20),
        ("dfal", 3, "complete", 20),
        ("edge-admm", 3, "complete", 20),
        ("dfal", 6, "ring", 3000),
        ("dfal", 6, "complete", 3000),
    ):
        runs = [round_cost(backend, method, actors, graph, features) for _ in range(3)]
        seconds, driver, neighbours = min(runs)
        yield Row(
            f"A round of `{method}`: {actors} actors, {graph} graph, {features:,} features",
            f"{1e3 * seconds:.1f} ms. The driver sends and receives {driver / 1e3:.0f} kB, "
            f"and the neighbours {neighbours / 1e3:.0f} kB",
        )


def measure() -> Iterator[Row]:
    start_ray()
    with closing(RayBackend(warm=True, threads=1)) as backend:
        yield from scaling_rows(backend)


def measure_rounds() -> Iterator[Row]:
    start_ray()
    with closing(RayBackend(warm=True, threads=1)) as backend:
        yield from round_rows(backend)


def measure_ring() -> Iterator[Row]:
    start_ray()
    spec = logistic_spec(parts(*tall_data(1600, 20), 16), 0.01, method="dfal", actors="per-node")
    spec["graph"] = {"type": "ring"}
    # All sixteen stay warm, so that their start is not in the time.
    with (
        patch("dfal.backends.ray.pool._MOST_IDLE", 16),
        closing(RayBackend(warm=True, threads=1, link_latency=LATENCY)) as backend,
    ):
        seconds, result = best_time(partial(solve_on, backend, spec))
    measured = f"{seconds:.1f} s, {result.rounds} rounds, {result.sums} sums"
    yield Row("A whole fit by `dfal`: 16 actors in a ring, 20 ms on each link", measured)


def measure_slow_node() -> Iterator[Row]:
    start_ray()
    with closing(RayBackend(warm=True, threads=1)) as backend:
        yield from slow_node_rows(backend)
