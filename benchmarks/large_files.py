"""Four actors fit rows that they read in pieces: their peak memory, and the growth of the time."""

import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import psutil

from benchmarks.common import Row
from benchmarks.on_ray import solve_on
from dfal.backends.ray.backend import RayBackend
from dfal.backends.ray.runtime import start_ray

ACTORS, FEATURES, BLOCK = 4, 50, 100_000
WEIGHT = 1e-3
TRUTH = np.where(np.arange(FEATURES) % 5 == 0, 0.5, 0.0)


def blocks(rows: int) -> Iterator[tuple[Any, Any]]:
    random = np.random.default_rng(0)
    for _ in range(rows // BLOCK):
        X = random.standard_normal((BLOCK, FEATURES)).round(6)
        yield X, (X @ TRUTH + random.logistic(size=BLOCK) > 0).astype(np.int8)


def frames(rows: int) -> Iterator[pl.DataFrame]:
    return (pl.DataFrame(X).with_columns(y=y) for X, y in blocks(rows))


def write_parquet(folder: Path, rows: int) -> Path:
    for number, frame in enumerate(frames(rows)):
        frame.write_parquet(folder / f"{number:04}.parquet", compression="snappy")
    return folder


def write_csv(folder: Path, rows: int) -> Path:
    with (folder / "rows.csv").open("wb") as file:
        for number, frame in enumerate(frames(rows)):
            frame.write_csv(file, include_header=not number)
    return folder / "rows.csv"


def check_objective(result: Any, rows: int) -> None:
    """On rows that are made anew, so that a row lost or read twice would show."""
    x = np.array(result.coefficients)
    losses = (np.logaddexp(0, (1 - 2 * y) * (X @ x + result.intercept)) for X, y in blocks(rows))
    objective = sum(each.sum() for each in losses) / rows + WEIGHT * np.abs(x).sum()
    if abs(objective - result.objective) > 1e-10:
        raise RuntimeError(f"the objective is {objective}, not {result.objective}")


def watch_peak(peaks: list[int], done: threading.Event) -> None:
    """The kernel's high-water mark of each process's resident memory, libraries included."""
    while not done.wait(0.2):
        for process in psutil.Process().children(recursive=True):
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks.append(1024 * int(status.split("VmHWM:")[1].split()[0]))


def fit(path: Path, rows: int) -> tuple[float, int]:
    """Seconds from start to answer on actors that are already warm, and the largest peak."""

    def spec(data: dict[str, Any]) -> dict[str, Any]:
        return {
            "data": data | {"split": {"parts": ACTORS}},
            "loss": {"type": "logistic"},
            "penalties": [{"type": "l1", "weight": WEIGHT}],
            "solver": {"actors": ACTORS},
        }

    peaks, done = list[int](), threading.Event()
    with closing(RayBackend(warm=True, threads=1)) as backend:
        X, y = next(blocks(BLOCK))
        solve_on(backend, spec({"X": X[:4000], "y": y[:4000]}))
        (watcher := threading.Thread(target=watch_peak, args=(peaks, done))).start()
        try:
            start = time.perf_counter()
            result = solve_on(backend, spec({"path": str(path), "target": "y"}))
            seconds = time.perf_counter() - start
            time.sleep(0.5)
        finally:
            done.set()
            watcher.join()
    check_objective(result, rows)
    return seconds, max(peaks)


def measure() -> Iterator[Row]:
    start_ray()
    for form, write, rows in (
        ("Parquet", write_parquet, 20_000_000),
        ("CSV", write_csv, 4_000_000),
    ):
        runs = []
        for count in (rows // 10, rows):
            folder = Path(tempfile.mkdtemp())
            try:
                runs.append(fit(write(folder, count), count))
            finally:
                shutil.rmtree(folder)
        (tenth, _), (seconds, peak), share = *runs, 8 * FEATURES * rows / ACTORS
        measured = (
            f"{seconds:.0f} s, {seconds / tenth:.1f} times as long as a tenth of the rows. The "
            f"largest actor peaks at {peak / 1e6:.0f} MB: 300 MB and {(peak - 3e8) / share:.2f} "
            f"times its share"
        )
        yield Row(f"{rows:,} × {FEATURES} from {form}, on four actors", measured)
