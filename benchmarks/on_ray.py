"""Real Ray actors: two against one, memory, and a slow node."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import PeakMemory, Row, best_time, converged
from benchmarks.tall_data import logistic_spec, parts, tall_data
from dfal.backends.ray.backend import RayBackend
from dfal.backends.ray.runtime import start_ray
from dfal.driver.control import RunControl
from dfal.driver.run import run
from dfal.spec import parse_spec

LATENCY = 0.02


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


def measure() -> Iterator[Row]:
    start_ray()
    with closing(RayBackend(warm=True, threads=1)) as backend:
        yield from scaling_rows(backend)


def measure_slow_node() -> Iterator[Row]:
    start_ray()
    with closing(RayBackend(warm=True, threads=1)) as backend:
        yield from slow_node_rows(backend)
