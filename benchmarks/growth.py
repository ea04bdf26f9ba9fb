"""How the time of a round of `edge-admm` and the memory grow with rows and with nodes."""

import tracemalloc
from collections.abc import Iterator
from typing import Any

import dfal
from benchmarks.common import Row
from benchmarks.tall_data import logistic_spec, parts, tall_data


def round_seconds(spec: dict[str, Any]) -> float:
    """Checks included, set-up left out."""
    events = []
    dfal.solve(spec, on_progress=events.append)
    return (events[-1].seconds - events[0].seconds) / (events[-1].round - events[0].round)


def cost(rows: int, features: int, nodes: int, graph: dict[str, Any]) -> tuple[float, int]:
    X, y = tall_data(rows, features)
    spec = logistic_spec(parts(X, y, nodes), method="edge-admm", max_rounds=40, tolerance=1e-15) | {
        "graph": graph
    }
    seconds = min(round_seconds(spec) for _ in range(3))
    tracemalloc.start()
    dfal.solve(spec)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak + X.nbytes


def measure() -> Iterator[Row]:
    random = {"type": "random", "degree": 4}
    pairs = {
        "Rows from 80,000 to 800,000": [(rows, 200, 8, {}) for rows in (80_000, 800_000)],
        "Nodes from 100 to 1,000, degree 4": [(100 * n, 20, n, random) for n in (100, 1000)],
    }
    for work, settings in pairs.items():
        (small, low), (large, high) = (cost(*setting) for setting in settings)
        measured = (
            f"A round grows {large / small:.1f} times, to {1e3 * large:.0f} ms. "
            f"Memory grows {high / low:.1f} times, to {high / 1e6:.0f} MB"
        )
        yield Row(work, measured)
