"""A cost model of `edge-admm`, fitted on some runs and checked on others."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import dfal
from benchmarks.common import Row, best_time, converged
from benchmarks.on_ray import LATENCY, solve_on
from benchmarks.tall_data import logistic_spec, parts, tall_data
from dfal.backends.ray.backend import RayBackend
from dfal.backends.ray.runtime import start_ray

FEATURES, ROWS = 20, 100
DEGREE_4_GAP = 1 - math.sqrt(3) / 2
"""What the spectral gap of a large random graph of degree 4 tends to."""


@dataclass
class Model:
    rounds_factor: float = 1.0
    sums_per_round: float = 0.0
    node_seconds: float = 0.0
    ray_seconds: float = 0.0

    def rounds(self, gap: float) -> float:
        return self.rounds_factor * math.log(1e6) / math.sqrt(gap)

    def bytes(self, nodes: int, edges: int, gap: float) -> float:
        size, rounds = FEATURES + 1, self.rounds(gap)
        per_round = 2 * edges * size + 2 * nodes * size * self.sums_per_round
        # The metric goes up and down the tree at the start, and about twice more.
        return 8 * (rounds * per_round + 6 * nodes * size**2)

    def seconds(self, nodes: int, hosts: int, depth: int, gap: float, latency: float) -> float:
        work = self.node_seconds * nodes / hosts + (self.ray_seconds if hosts > 1 else 0)
        return self.rounds(gap) * (work + latency * (1 + depth * self.sums_per_round))


def spec_on(nodes: int, graph: str, method: str = "edge-admm", **solver: Any) -> dict[str, Any]:
    data = parts(*tall_data(ROWS * nodes, FEATURES), nodes)
    return logistic_spec(data, 0.01, method=method, **solver) | {"graph": {"type": graph}}


def check_row(work: str, model: Model, result: Any, nodes: int, edges: int, seconds: float) -> Row:
    gap = result.choices["spectral_gap"]
    measured = (
        f"gap {gap:.3f}; {result.rounds} rounds ({model.rounds(gap):.0f}), "
        f"{result.bytes / 1e6:.1f} MB ({model.bytes(nodes, edges, gap) / 1e6:.1f}), "
        f"{result.seconds:.2f} s ({seconds:.2f})"
    )
    return Row(work, measured)


def measure() -> Iterator[Row]:
    model = Model()
    seconds, result = best_time(lambda: converged(dfal.solve(spec_on(16, "ring"))))
    model.rounds_factor = result.rounds / model.rounds(result.choices["spectral_gap"])
    model.sums_per_round = (result.messages - 32 * result.rounds) / 32 / result.rounds
    model.node_seconds = result.seconds / result.rounds / 16
    start_ray()
    ring = spec_on(16, "ring", actors=2)
    with closing(RayBackend(warm=True)) as backend:
        seconds, result = best_time(partial(solve_on, backend, ring))
    model.ray_seconds = seconds / result.rounds - 8 * model.node_seconds
    yield Row(
        "Fitted constants",
        f"C = {model.rounds_factor:.2f}, s = {model.sums_per_round:.2f}, "
        f"t = {1e6 * model.node_seconds:.0f} µs, r = {1e3 * model.ray_seconds:.1f} ms",
    )

    for nodes, graph, edges in (
        (100, "random", 200),
        (64, "ring", 64),
        (64, "grid", 112),
        (1000, "random", 2000),
    ):
        _, result = best_time(partial(dfal.solve, spec_on(nodes, graph)), 2)
        seconds = model.seconds(nodes, 1, 0, result.choices["spectral_gap"], 0)
        yield check_row(
            f"{nodes} nodes, {graph}, in process", model, converged(result), nodes, edges, seconds
        )

    with closing(RayBackend(warm=True, link_latency=LATENCY)) as backend:
        _, result = best_time(partial(solve_on, backend, ring), 2)
        seconds = model.seconds(16, 2, 1, result.choices["spectral_gap"], LATENCY)
        yield check_row("16 nodes, ring, 2 actors, 20 ms apart", model, result, 16, 16, seconds)
        for method in ("dfal", "nids", "newton"):
            other = solve_on(backend, spec_on(16, "ring", actors=2, method=method))
            yield Row(f"The same with `{method}`", f"{other.rounds} rounds, {other.seconds:.2f} s")

    projected = (
        f"{model.rounds(DEGREE_4_GAP):.0f} rounds, "
        f"{model.bytes(10_000, 20_000, DEGREE_4_GAP) / 1e9:.1f} GB, "
        f"{model.seconds(10_000, 100, 2, DEGREE_4_GAP, LATENCY):.0f} s"
    )
    yield Row("Projection: 10,000 nodes of degree 4 on 100 hosts, 20 ms apart", projected)
