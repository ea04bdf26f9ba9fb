"""The calibration slope and intercept, after Cox (1958): two fits on the linear predictor η.

The slope is b in the model a + b·η. The intercept is a in the model a + η.
"""

import math

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Expand, Expansion
from dfal.driver.problem.definition import Problem
from dfal.studies.statistics.polishing import polish
from dfal.studies.validate.estimates import Estimated, with_error
from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol.statistics import SumInfluence

_SLOPE = 0
_INTERCEPT = 1
"""The entries of the model."""
_AT_REST = 1e-4
"""Of a logarithm. Where no model is best, each of Newton's steps moves the predictions by more."""
_FLAT = 1e-11
"""Of the curvature at the start. Less is left only of a loss that falls for ever."""


class NoOptimumError(Exception):
    """The message says why."""


def calibration_slope(problem: Problem) -> Estimated:
    if not problem.layout.alive[_SLOPE]:
        raise NoOptimumError("the model predicts the same for all the rows that it compares")
    return _refit(problem, problem.start, np.flatnonzero(problem.layout.alive), _SLOPE)


def calibration_intercept(problem: Problem, mean_predicted: float | None) -> Estimated:
    """It starts at link(mean observed) − link(mean predicted)."""
    layout = problem.layout
    loss = problem.data.losses[0]
    start = problem.start.copy()
    start[_SLOPE] = 1.0
    if loss.link == "log" and mean_predicted:
        start[_INTERCEPT] = math.log(problem.columns.target.mean / mean_predicted) + layout.mean[0]
    return _refit(problem, start, np.array([_INTERCEPT]), _INTERCEPT)


def _refit(problem: Problem, start: Array, entries: Indices, wanted: int) -> Estimated:
    """`wanted` is the first of the entries that may move."""
    best = polish(problem, start, entries)
    _require_optimum(problem, best)
    covariance, degrees = _covariance(problem, best)
    value = problem.layout.in_user_units(best.z)[wanted]
    return with_error(float(value), float(np.sqrt(covariance[0, 0])), degrees)


def _require_optimum(problem: Problem, at: Expansion) -> None:
    """One more step H⁻¹g must leave the predictions where they are."""
    if not (math.isfinite(at.loss) and np.isfinite(at.hessian).all()):
        raise NoOptimumError("the predictions overflow, or are too steep for a site's policy")
    if problem.quadratic:
        return
    spreads = np.append(problem.columns.features.spread, 1.0)[at.entries]
    hessian = at.hessian / np.outer(spreads, spreads)
    if np.linalg.eigvalsh(hessian)[0] > _FLAT * problem.total_curvature:
        step = np.linalg.solve(hessian, at.gradient[at.entries] / spreads)
        if np.abs(step).max() < _AT_REST:
            return
    separated = problem.data.losses[0].target.separated
    raise NoOptimumError(f"its refit has no optimum, as when the predictions separate {separated}")


def _covariance(problem: Problem, best: Expansion) -> tuple[Array, int | None]:
    """φ·I⁻¹ with Fisher's information I and Pearson's dispersion φ, and the degrees of freedom.

    A Cox model with weights that are not whole has the sandwich I⁻¹·(Σ ssᵀ)·I⁻¹, as in R.
    """
    loss = PooledLoss(problem)
    entries = best.entries
    at = loss.points(best.point)
    factor = problem.objective.weight_factor
    if not problem.data.losses[0].dispersed:
        inverse = np.linalg.inv(best.hessian)
        if not problem.data.fractional_weights:
            return factor * inverse, None
        squares = problem.network.total(SumInfluence(at, entries, inverse, False)).score_squares
        assert squares is not None
        return squares, None
    information = loss.ask(Expand(best.point._replace(expected=True), entries)).hessian
    sums = problem.network.total(SumInfluence(at, entries, None, False))
    degrees = sums.rows - len(entries)
    dispersion = sums.pearson / degrees if degrees > 0 else math.nan
    return factor * dispersion * np.linalg.inv(information), degrees
