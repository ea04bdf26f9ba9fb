"""The paper's problem as CVXPY states it, and what Table 1 reports."""

import json
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.common import OUT
from dfal.paper_problem import paper_spec

# By (features, nodes): case 1 on a star and a clique, then case 2. None is a run that timed out.
PUBLISHED: dict[str, dict[tuple[int, int], tuple[int | None, ...]]] = {
    "dfal": {
        (1000, 5): (1103, 1022, 1105, 1108),
        (1000, 10): (1794, 1439, 1812, 1560),
        (3000, 5): (1818, 1511, 1897, 1535),
        (3000, 10): (2942, 1721, 2794, 1769),
    },
    "afal": {
        (1000, 5): (9232, 9083, 9676, 9844),
        (1000, 10): (20711, 41125, 21519, 41494),
        (3000, 5): (21747, 8760, 37212, 8736),
        (3000, 10): (48214, 29946, 63110, 30371),
    },
    "admm": {(1000, 5): (353, 253, 363, 261)},
    "sadmm": {(1000, 5): (592, 606, 593, 623)},
    "apg": {
        (1000, 5): (2173, 2173, None, None),
        (1000, 10): (2173, 2173, None, None),
        (3000, 5): (8663, 8663, None, None),
        (3000, 10): (8663, 8663, None, None),
    },
}


def published(method: str, features: int, nodes: int, case: int, graph: str) -> int | None:
    row = PUBLISHED.get(method, {}).get((features, nodes))
    return None if row is None else row[2 * (case - 1) + (graph == "clique")]


def solve_pooled(spec: dict[str, Any], tolerance: float) -> float:
    """With CVXPY and Clarabel. Gives the objective of the model that they return."""
    X, y = (np.concatenate([node["data"][key] for node in spec["nodes"]]) for key in "Xy")
    x, residual = cp.Variable(X.shape[1]), cp.Variable(len(y))
    partitions: dict[str, float] = {}
    for node in spec["nodes"]:
        key, weight = json.dumps(node["penalties"][1]["groups"]), node["penalties"][1]["weight"]
        partitions[key] = partitions.get(key, 0.0) + weight
    objective = cp.sum(cp.huber(residual, 1.0)) / 2 + cp.norm1(x)
    for key, weight in partitions.items():
        objective += weight * sum(cp.norm(x[group]) for group in json.loads(key))
    problem = cp.Problem(cp.Minimize(objective), [residual == X @ x - y])
    limits = dict.fromkeys(("tol_gap_rel", "tol_gap_abs", "tol_feas"), tolerance)
    problem.solve("CLARABEL", direct_solve_method="faer", max_threads=1, **limits)
    residual.value = X @ x.value - y
    return float(objective.value)


def optimum(features: int, nodes: int, case: int, seed: int) -> float:
    """Kept on disk. In case 1 the pooled problem is the same for any number of nodes."""
    nodes = 5 if case == 1 else nodes
    file = OUT / f"optimum-{features}-{nodes}-{case}-{seed}.txt"
    if not file.exists():
        value = solve_pooled(paper_spec(nodes, features // 10, case, seed=seed), 1e-6)
        OUT.mkdir(exist_ok=True)
        file.write_text(repr(value))
    return float(file.read_text())


def with_paper_rule(
    features: int, nodes: int, case: int, graph: str, seed: int, /, **solver: Any
) -> dict[str, Any]:
    rule = {"reference_objective": optimum(features, nodes, case, seed), "tolerance": 1e-3}
    return paper_spec(nodes, features // 10, case, graph, seed) | {"solver": rule | solver}
