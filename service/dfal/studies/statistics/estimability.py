"""Terms that the rows cannot estimate, since other coefficients would predict just the same."""

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Expand, Point
from dfal.driver.problem.definition import Problem
from dfal.driver.proof.hessian import FactoredHessian, may_factor
from dfal_workers.arrays import Array, Mask
from dfal_workers.data.names import some
from dfal_workers.errors import option
from dfal_workers.protocol.statistics import BeginInference

ESTIMABLE = 1e-6
"""The share of a term that may lie along directions in which no prediction changes."""
_LEAVE_OUT = f"leave such a column out{option('exclude', lead=' with ')}"


def absorbed_features(problem: Problem) -> list[str]:
    """Those that differ between the nodes alone, where each has its own intercept or baseline."""
    absorbed = problem.data.absorbed & ~problem.columns.features.constant
    return [problem.features[j] for j in np.flatnonzero(absorbed)]


def absorbed_warnings(problem: Problem) -> list[str]:
    if not (names := absorbed_features(problem)):
        return []
    cause = problem.data.losses[0].target.absorbed
    return [f"the effect of {some(names, 20)} cannot be estimated: it is {cause}; {_LEAVE_OUT}"]


def along_flat_directions(terms: Array, flat: Array, lengths: Array) -> Mask:
    """For each term cᵀz, whether cᵀv ≠ 0 for a direction v in which no prediction changes."""
    sizes = np.linalg.norm(terms / lengths, axis=1)
    return np.asarray(np.linalg.norm(terms @ flat, axis=1) > ESTIMABLE * sizes)


def collinear_features(problem: Problem) -> list[str]:
    """Among those that no penalty or constraint settles."""
    layout = problem.layout
    free = layout.alive & ~problem.penalty.touched()
    entries = np.flatnonzero(free)
    if np.count_nonzero(layout.coefficients(free)) < 2 or not may_factor(problem, entries):
        return []
    # With some smoothing, a robust loss has curvature in every row.
    point = Point(problem.start, problem.rounding.centred.target or 1.0)
    problem.network.tell(BeginInference(problem.objective))
    loss = PooledLoss(problem)
    at = loss.ask(Expand(point, entries, thorough=True))
    _, flat, lengths = FactoredHessian(loss, at, entries).inverse_root()
    found = entries[along_flat_directions(np.eye(len(entries)), flat, lengths)]
    return [problem.features[j] for j in found if j < len(problem.features)]


def collinear_warning(problem: Problem, names: list[str]) -> str:
    constant = "constant within each site" if problem.data.shape.stratified else "constant"
    if problem.data.pooled_risks is not None:
        constant = "constant within each risk set"
    return (
        f"the terms {some(names, 20)} are collinear or {constant}, alone or in a sum, so they "
        f"cannot be estimated; {_LEAVE_OUT}"
    )
