"""What `auto` and `tuned` pick, from the problem's shape alone."""

import math

from dfal.driver.problem.terms import losses_of
from dfal.spec import Spec
from dfal_workers.data.names import some
from dfal_workers.errors import InputError, option
from dfal_workers.methods.definitions import (
    METHODS,
    OWN_METHOD,
    PARAMETERS,
    MethodDefinition,
    method_named,
)
from dfal_workers.records import Record

_SMALL_MODEL = 256
"""Up to this size a square matrix is cheap, whatever the data's shape."""
_LARGEST_COVARIANCE = 1024
"""Entries. Each change of ρ costs a node an inverse, whose time grows with the cube of this."""
_COVARIANCE_ENTRIES = 2**26
"""In the square matrices of all nodes together, which is 512 MiB for each copy."""


class Choices(Record):
    name: str
    method: MethodDefinition
    tuned: bool
    exact: bool
    """Whether a local step takes the loss as it is, or its tangent."""
    square: bool
    """Whether every node can afford a matrix of the model's size squared."""
    covariance: bool


def choose_method(spec: Spec) -> str:
    """Refuses what the method cannot take, and names those that can."""
    solver = spec.solver
    coupled = spec.coupling is not None
    automatic = "dfal" if coupled or solver.preset == "paper" else "edge-admm"
    name = solver.method if isinstance(solver.method, str) else OWN_METHOD
    if spec.baseline == "shared":
        _check_shared_baseline(spec, name)
        automatic = "newton"
    name = automatic if name == "auto" else name
    method = method_named(name)
    if coupled and not method.couples:
        able = some(other for other in METHODS if METHODS[other].couples)
        raise InputError(f"method '{name}' cannot take 'coupling'; {able} can")
    _check_settings(spec, name)
    if method.on_sums and solver.share != "covariance":
        raise InputError(
            f"method '{name}' sums the Hessian, which 'share: {solver.share}' forbids; "
            "'dfal' and 'auto' can do without"
        )
    if method.on_sums and solver.reference_objective is not None:
        raise InputError(
            f"method '{name}' stops on its proof, not at solver.reference_objective; "
            "'dfal' and 'auto' can"
        )
    for loss in losses_of(spec) if coupled or solver.preset in method.linearised else []:
        if loss.curvature_bound == math.inf:
            way = "'coupling'" if coupled else f"method '{name}' with the {solver.preset} preset"
            able = "" if coupled else "; the default method and preset can"
            raise InputError(f"{way} cannot take the unbounded curvature of '{loss.name}'{able}")
    return name


def _check_shared_baseline(spec: Spec, name: str) -> None:
    """Its loss is no sum over the nodes, so they have none of their own to take rounds on."""
    solver = spec.solver
    of_rounds = {
        "solver.method": name not in ("auto", "newton"),
        "solver.preset": solver.preset != "tuned",
        "solver.share": solver.share != "covariance",
        "links": spec.links.poor,
        "coupling": spec.coupling is not None,
    }
    for key in ("reference_objective", *PARAMETERS):
        of_rounds[f"solver.{key}"] = getattr(solver, key) is not None
    if keys := [option(key) for key, is_given in of_rounds.items() if is_given]:
        raise InputError(
            f"a shared {option('baseline')} needs Newton's method on sums over all sites; "
            f"leave out {' and '.join(keys)}, or give each site its own baseline"
        )


def _check_settings(spec: Spec, name: str) -> None:
    """No setting is ignored."""
    solver = spec.solver
    method = method_named(name)
    if spec.coupling is not None:
        for key in ("reference_objective", "start", *PARAMETERS):
            if getattr(solver, key) is not None:
                raise InputError(f"solver.{key} needs a shared model, so not 'coupling'")
    if spec.links.poor and spec.coupling is not None:
        raise InputError("'links' needs a shared model, as coupled nodes send only sums")
    if spec.links.poor and method.on_poor_links is None:
        able = some(other for other in METHODS if METHODS[other].on_poor_links)
        raise InputError(f"method '{name}' cannot take 'links'; {able} can")
    for key in PARAMETERS:
        if getattr(solver, key) is not None and key not in method.parameters:
            able = ", ".join(f"'{other}'" for other in METHODS if key in METHODS[other].parameters)
            raise InputError(f"solver.{key} belongs to the method {able}, and not to '{name}'")
    if solver.shrink is not None and solver.preset != "paper":
        raise InputError("solver.shrink is the paper's c, so it needs 'preset: paper'")
    if not isinstance(solver.method, str) and not (
        isinstance(solver.method.vectors, int) and solver.method.vectors >= 1
    ):
        raise InputError(f"{type(solver.method).__name__}.vectors must be a whole number from 1")


def choose(spec: Spec, nodes: int, rows: int, size: int, entries: int) -> Choices:
    name = choose_method(spec)
    tuned = spec.solver.preset == "tuned"
    method = method_named(name)
    exact = spec.solver.preset not in method.linearised
    tall = size <= _LARGEST_COVARIANCE and rows >= 2 * size and 10 * entries >= rows * size
    square = (size <= _SMALL_MODEL or tall) and nodes * size**2 <= _COVARIANCE_ENTRIES
    full = tuned and exact and method.full_metric and spec.solver.share == "covariance"
    return Choices(name, method, tuned, exact, square, full and square)
