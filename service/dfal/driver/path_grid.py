"""The weights of a regularization path, found from summed gradients alone."""

import numpy as np

from dfal.driver.controllers.base import MethodController
from dfal.driver.feasibility import can_be_met
from dfal.driver.fitting import converge
from dfal.driver.outcome import Outcome
from dfal.driver.problem import Problem
from dfal.driver.session import Session
from dfal.spec.settings import PathSpec
from dfal_workers.arrays import Array
from dfal_workers.errors import InputError
from dfal_workers.functions.penalty_sum import PenaltySum
from dfal_workers.functions.ridge import Ridge
from dfal_workers.functions.terms import Box, Term, Weighted
from dfal_workers.tasks import checking

_NULL_TOLERANCE = 1e-10


def choose_weights(
    session: Session, controller: MethodController, unit: float
) -> tuple[list[float], Array | None]:
    """The weights in descending order, and the model at the first if that came to light.

    `unit` is the weight at which the spec states its penalties.
    """
    problem, settings, null = controller.problem, session.spec.path or PathSpec(), None
    if settings.weights is not None:
        return sorted(set(settings.weights), reverse=True), None
    penalties = [t for t in problem.shared_terms if isinstance(t, Weighted) and t.weight > 0]
    norms = [term for term in penalties if not isinstance(term.penalty, Ridge)]
    if norms:
        null = _null_model(session, controller, norms)
        gradient = problem.network.total(checking.gradient, null).sums["gradient"]
        largest = _zeroing_factor(problem, norms, gradient)
        ratio = 1e-3 if problem.data.rows > problem.size else 1e-2
    else:
        # A ridge never zeroes the model, so start where it shrinks every coefficient 100 times.
        factors = [problem.curvature[term.index].max() / term.weight for term in penalties]
        largest, ratio = 100 * max(factors, default=1.0), 1e-6
    shape = np.geomspace(1, settings.min_ratio or ratio, settings.count)
    return [float(weight) for weight in unit * (largest or 1.0) * shape], null


def _null_model(session: Session, controller: MethodController, norms: list[Weighted]) -> Array:
    """The best model in which these penalties' features are all 0."""
    problem, outcome = controller.problem, Outcome()
    constraints = [term for term in problem.shared_terms if not isinstance(term, Weighted)]
    zeros: list[Term] = [
        Box(t.index, np.zeros(len(t.index)), np.zeros(len(t.index))) for t in norms
    ]
    if not can_be_met(problem.size, [*problem.terms, *zeros]):
        raise InputError("path: the constraints rule out the empty model, so give path.weights")
    ridges = [
        t for t in problem.shared_terms if isinstance(t, Weighted) and isinstance(t.penalty, Ridge)
    ]
    problem.set_shared_terms([*zeros, *constraints, *ridges])
    controller.begin()
    session.stage = "finding the largest weight"
    converge(session, controller, outcome, session.suspend_if_asked, tolerance=_NULL_TOLERANCE)
    session.needs_newton = False  # That tolerance says nothing about the path's.
    return problem.start if (check := outcome.usable_check()) is None else check.model


def _zeroing_factor(problem: Problem, norms: list[Weighted], gradient: Array) -> float:
    """The least multiple of the norms whose subgradients at 0 include −gradient."""
    covered = np.unique(np.concatenate([term.index for term in norms]))
    slope, ones = np.zeros(problem.size), np.ones(problem.size)
    slope[covered] = -gradient[covered]
    signs: list[Term] = [
        Box(t.index, np.where(t.lower >= 0, 0, -np.inf), np.where(t.upper <= 0, 0, np.inf))
        for t in problem.shared_terms
        if isinstance(t, Box)
    ]
    total = PenaltySum(problem.size, [*norms, *signs])
    if not total.others or not slope.any():
        return total.core.gauge(slope) * (1 + 1e-9)

    def zeroes(factor: float) -> bool:
        x = total.prox(slope / factor, ones, 1e-8, 500)
        return bool(np.abs(x).max() <= 1e-6 * np.abs(slope).max() / factor)

    high = float(np.abs(slope).sum()) / min(term.weight for term in norms)
    low = 1e-9 * high
    for _ in range(20):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if zeroes(middle) else (middle, high)
    return high
