"""What `auto` and `tuned` pick, from the problem's shape alone."""

from dataclasses import dataclass
from typing import Literal

from dfal.spec import Spec
from dfal_workers.errors import InputError

_GRADIENT_METHODS = ("apg", "nids", "pg-extra")
_LAGRANGIAN_METHODS = ("dfal", "afal", "afal-rbcd")
_SMALL_MODEL = 256
"""Up to this size a square matrix is cheap, whatever the data's shape."""
_LARGEST_COVARIANCE = 1024
_COVARIANCE_ENTRIES = 2**26
_BYTES_PER_ACTOR = 64 * 2**20


@dataclass(frozen=True)
class Choices:
    method: str
    tuned: bool
    step: Literal["gradient", "exact"]
    square: bool
    """Whether every node can afford a matrix of the model's size squared."""
    covariance: bool
    effort: int
    """Multiplies the local work in a round."""


def choose_method(spec: Spec) -> str:
    solver = spec.solver
    if spec.coupling is not None and solver.method not in ("auto", "dfal"):
        raise InputError(f"method '{solver.method}' cannot take 'coupling'; 'dfal' can")
    if spec.coupling is not None and solver.reference_objective is not None:
        raise InputError("solver.reference_objective needs a shared model, so not 'coupling'")
    if solver.failure_probability is not None and solver.method != "afal":
        raise InputError("solver.failure_probability belongs to the method 'afal'")
    if solver.method != "auto":
        return solver.method
    return "dfal" if spec.coupling is not None or solver.preset == "paper" else "edge-admm"


def choose(spec: Spec, nodes: int, rows: int, features: int, entries: int) -> Choices:
    method, tuned, size = choose_method(spec), spec.solver.preset == "tuned", features + 1
    linearised = method in _GRADIENT_METHODS or (method in _LAGRANGIAN_METHODS and not tuned)
    tall = size <= _LARGEST_COVARIANCE and rows >= 2 * size and 10 * entries >= rows * size
    square = (size <= _SMALL_MODEL or tall) and nodes * size**2 <= _COVARIANCE_ENTRIES
    covariance = (
        tuned
        and not linearised
        and method != "sadmm"  # Its prox of the penalties alone needs a diagonal metric.
        and spec.solver.share == "covariance"
        and square
    )
    # The paper's baselines assume an exact prox, so they work harder on it.
    effort = 2 if method in ("admm", "sadmm") else 1
    return Choices(method, tuned, "gradient" if linearised else "exact", square, covariance, effort)


def choose_host_count(spec: Spec, nodes: int, data_bytes: int, capacity: int) -> int:
    actors = spec.solver.actors
    if actors != "auto":
        return nodes if actors == "per-node" else min(actors, nodes)
    if spec.solver.method in ("afal", "afal-rbcd"):
        return min(nodes, capacity)
    # A round across actors costs about a millisecond, which only large shards repay.
    return max(1, min(nodes, capacity, data_bytes // _BYTES_PER_ACTOR))
