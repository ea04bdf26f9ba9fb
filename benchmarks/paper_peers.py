"""The paper's problem: rounds, and time beside tvopt and CVXPY."""

import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import mean
from typing import Any

import numpy as np
from tvopt import costs, distributed_solvers, networks, sets

import dfal
from benchmarks.common import Row, against, best_time, converged, geometric_mean
from benchmarks.paper_reference import published, solve_pooled, with_paper_rule


class HuberCost(costs.Cost):
    def __init__(self, node: dict[str, Any]) -> None:
        self.X, self.y = node["data"]["X"], node["data"]["y"][:, None]
        super().__init__(sets.R(self.X.shape[1], 1))

    def function(self, x: Any) -> float:
        r = self.X @ x - self.y
        return float((r.clip(-1, 1) * (r - r.clip(-1, 1) / 2)).sum())

    def gradient(self, x: Any) -> Any:
        return self.X.T @ (self.X @ x - self.y).clip(-1, 1)


class SparseGroupCost(costs.Cost):
    def __init__(self, node: dict[str, Any]) -> None:
        term = node["penalties"][1]
        self.weight, self.groups = term["weight"], np.array(term["groups"])
        super().__init__(sets.R(self.groups.size, 1))

    def function(self, x: Any) -> float:
        return self.weight * (np.abs(x).sum() + np.linalg.norm(x[self.groups], axis=1).sum())

    def proximal(self, x: Any, penalty: float = 1) -> Any:
        level, out = penalty * self.weight, np.empty_like(x)
        v = (x - x.clip(-level, level))[self.groups, 0]
        norms = np.sqrt((v * v).sum(axis=1, keepdims=True))
        out[self.groups, 0] = v * (1 - level / np.maximum(norms, level))
        return out


def tvopt_seconds(spec: dict[str, Any]) -> tuple[float, int]:
    """With the longest safe steps and strongest mixing, for just the rounds that it needs."""
    nodes, best = spec["nodes"], spec["solver"]["reference_objective"]
    adjacency = networks.star_graph(len(nodes))
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    weights = np.eye(len(nodes)) - 2 * laplacian / np.linalg.eigvalsh(laplacian)[-1]
    f = costs.SeparableCost([HuberCost(node) for node in nodes])
    g = costs.SeparableCost([SparseGroupCost(node) for node in nodes])
    problem = {"f": f, "g": g, "network": networks.Network(adjacency, weights)}
    steps = [1.95 / np.linalg.norm(node["data"]["X"], 2) ** 2 for node in nodes]
    counter, prox = itertools.count(1), g.proximal

    def watched(y: Any, penalty: Any) -> Any:
        x, rounds = prox(y, penalty=penalty), next(counter)
        if rounds % 20 == 0 and abs(np.sum(f.function(x) + g.function(x)) - best) < 1e-3 * best:
            hub = int(adjacency.sum(axis=1).argmax())
            if np.linalg.norm(x - x[..., [hub]], axis=0).max() < 1e-4 * len(x) ** 0.5:
                raise StopIteration(rounds)
        return x

    g.proximal = watched
    try:
        distributed_solvers.nids(problem, steps, num_iter=100_000)
        raise RuntimeError("tvopt did not reach the paper's rule")
    except StopIteration as stop:
        rounds = stop.value
    g.proximal = prox
    return best_time(lambda: distributed_solvers.nids(problem, steps, num_iter=rounds))[0], rounds


@contextmanager
def service() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as state:
        command = [sys.executable, "-m", "dfal_api", "serve", "--port=0", "--no-dashboard"]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        with subprocess.Popen([*command, "--state-dir", state], **options) as server:
            try:
                yield server.stdout.readline().split()[-1]
            finally:
                server.terminate()


def rounds_row(method: str) -> Row:
    ours, theirs = [], []
    for nodes, graph in itertools.product((5, 10), ("star", "clique")):
        specs = [with_paper_rule(1000, nodes, 2, graph, seed) for seed in range(5)]
        ours.append(mean(converged(dfal.solve(spec, method=method)).rounds for spec in specs))
        theirs.append(published("dfal", 1000, nodes, 2, graph))
    share = geometric_mean(ours) / geometric_mean(theirs)
    measured = f"{geometric_mean(ours):.0f} rounds, {share:.2f} of those in the paper's Table 1"
    return Row(f"Paper's problem, n = 1000, its stopping rule, `{method}`", measured)


def measure() -> Iterator[Row]:
    yield from map(rounds_row, ("dfal", "auto"))
    spec = with_paper_rule(1000, 5, 2, "star", 0)
    local, _ = best_time(lambda: converged(dfal.solve(spec)), 7)
    nids, rounds = tvopt_seconds(spec)
    measured = f"{local:.3f} s. " + against(f"tvopt's NIDS ({rounds} rounds)", nids, local)
    yield Row("The same, 5-node star, in process", measured)
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        pooled, value = best_time(lambda t=tolerance: solve_pooled(spec, t), 2)
        if value < 1.001 * spec["solver"]["reference_objective"]:
            break
    measured = against("CVXPY with Clarabel", pooled, local)
    yield Row("The same, against pooled data", measured)
    with service() as url:
        client = dfal.Client(url)
        served, _ = best_time(lambda: converged(client.solve(spec)), 7)
    measured = f"{served:.2f} s with the upload. " + against("tvopt's NIDS", nids, served)
    yield Row("The same through a warm service", measured)
