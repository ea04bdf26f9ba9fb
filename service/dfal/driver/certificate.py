"""One model with exact zeros, and a duality gap for it, from any method's mean iterate.

`docs/method.md` derives the bound. The nodes add up gradients and conjugates; the driver, which
knows the penalties, takes the prox and splits the gradient among them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfal.driver.check import Check, counts_as_zero
from dfal.driver.problem import Problem
from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.errors import InputError
from dfal_workers.functions.conjugate_bound import ConjugateBound, conjugate_at_prox, rigid_entries
from dfal_workers.functions.dual_terms import ConeTerm
from dfal_workers.tally import Tally
from dfal_workers.tasks import checking

_CORRECTED_ENTRIES = 512
_CURVATURE_VALUES = 2**22
_SHARPEN_AT = 1e-4
"""The share of the tolerance that the error must seem to be under, for a bound of second order.

The first-order bound alone would go on until the error is about the tolerance squared.
"""
_ROUNDING = 8 * np.finfo(float).eps


class _Point(NamedTuple):
    model: Array
    prox: Array
    """The model before the zeros of all terms are copied in."""
    gradient: Array
    subgradient: Array


class Certificate:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance, self._penalty = problem, tolerance, problem.penalty
        self._rigid: Mask = rigid_entries(self._penalty)
        self._lipschitz = 4.0
        self._lower_bound = -math.inf
        self._attempts = self._sharpenings = 0
        self._misses = 0
        """Checks in a row that found no bound although the residual was small."""

    def start(self, report: Tally, final: bool = False) -> Callable[[], Check]:
        mean = report.sums["estimates"] / self._problem.network.graph.size
        network, rigid = self._problem.network, np.flatnonzero(self._rigid)
        if len(rigid) and self._may_correct(rigid):
            wait = network.start(checking.gradient_and_curvature, mean, rigid)
        else:
            wait = network.start(checking.gradient, mean, True)

        def finish() -> Check:
            sums = wait().sums
            for _ in range(6 if final else 1):
                check, overshot = self._judge(mean, sums)
                if not overshot:
                    break
            return check

        return finish

    def _may_correct(self, entries: Indices) -> bool:
        problem = self._problem
        if (entries == problem.size - 1).all():
            return True
        small = len(entries) <= _CORRECTED_ENTRIES
        affordable = small and len(entries) * problem.size <= _CURVATURE_VALUES
        return affordable and problem.spec.solver.share == "covariance"

    def _judge(self, mean: Array, sums: dict[str, Any]) -> tuple[Check, bool]:
        """Also says whether the prox-gradient step proved too long."""
        problem, penalty, gradient = self._problem, self._penalty, sums["gradient"]
        stiffness = self._lipschitz * problem.curvature
        centre = mean - gradient / stiffness
        self._attempts += 1
        prox = penalty.prox(centre, stiffness, 1e-5, 50 * self._attempts)
        subgradient = penalty.subgradient(centre, stiffness, prox)
        point = _Point(penalty.with_all_zeros(prox), prox, gradient, subgradient)
        loss, bounded = self._bound(point, np.flatnonzero(self._rigid), sums.get("curvature"))
        objective = loss + penalty.value(point.model)
        if objective < -1e-9 * abs(problem.start_loss):
            raise InputError(
                "your own loss or penalty went below 0; add a constant to prevent that"
            )
        check = self._verdict(point, objective, bounded)

        move = point.model - mean
        bend = loss - sums["value"] - gradient @ move - 1e-12 * sums["value"]
        allowed = 0.5 * (stiffness * move) @ move
        overshot = bool(bend > allowed > 0)
        if overshot:
            self._lipschitz *= min(2 * bend / allowed, 1e3)
        return check, overshot

    def _bound(
        self, point: _Point, entries: Indices, curvature: Array | None
    ) -> tuple[float, bool]:
        """Raise the lower bound if possible. Gives the model's loss, and whether there was one."""
        problem, penalty = self._problem, self._penalty
        correction = self._correction(entries, point.gradient + point.subgradient, curvature)
        if correction is None:
            entries, correction, shrink, penalty_part = entries[:0], np.zeros(0), 0.0, math.inf
        elif len(entries) == problem.size:
            shrink, penalty_part = 1.0, conjugate_at_prox(penalty, point.prox, point.subgradient)
        else:
            slope = (
                -point.gradient if curvature is None else curvature @ correction - point.gradient
            )
            slope[entries] = point.subgradient[entries]  # As it is, but for rounding.
            bound = ConjugateBound(penalty, point.subgradient, slope)
            shrink, penalty_part = bound.shrink, bound.at(bound.shrink)
        sums = problem.network.total(checking.bound, point.model, entries, correction, shrink).sums
        rounding = _ROUNDING * (sums["magnitude"] + abs(penalty_part))
        dual = float(-sums["conjugate"] - penalty_part - rounding)
        if math.isfinite(dual):
            # Losses and penalties are nonnegative, so 0 is a lower bound too.
            self._lower_bound = max(self._lower_bound, dual, 0.0)
        return sums["value"], math.isfinite(dual)

    def _support(self, point: _Point) -> Indices:
        support = self._rigid | (point.prox != 0)
        for other in self._penalty.others:
            support[other.index] = True
        return np.flatnonzero(support)

    def _correction(
        self, entries: Indices, residual: Array, curvature: Array | None
    ) -> Array | None:
        """The Newton step on the multipliers that cancels the residual on these entries."""
        if not len(entries):
            return np.zeros(0)
        if curvature is None:
            return None
        root = 1 / np.sqrt(self._problem.curvature[entries])
        hessian, target = curvature[entries] * root * root[:, None], residual[entries] * root
        if not (np.isfinite(hessian).all() and np.isfinite(target).all()):
            return None
        step = np.linalg.lstsq(hessian, target, rcond=1e-14)[0]
        left_over = float(np.abs(hessian @ step - target).max())
        return (
            step * root if left_over <= 1e-13 * math.sqrt(abs(self._problem.start_loss)) else None
        )

    def _verdict(self, point: _Point, objective: float, bounded: bool) -> Check:
        problem, penalty, model = self._problem, self._penalty, point.model
        allowed = max(self._tolerance * objective, 1e-300)
        # In the units of the loss's curvature, so that neither estimate depends on the data's.
        squares = float(((point.gradient + point.subgradient) ** 2 / problem.curvature).sum())
        size = math.sqrt(max((problem.curvature * model**2)[:-1].sum(), objective))
        first_order = math.sqrt(squares) * size / allowed
        second_order = math.sqrt(squares / (2 * _SHARPEN_AT * allowed))
        second_order *= 3.0 ** min(self._sharpenings, 20)
        support = self._support(point)
        can_sharpen = bounded and self._may_correct(support) and len(support) <= problem.data.rows
        due = min(second_order, first_order) <= 1
        if can_sharpen and due and objective - self._lower_bound > allowed:
            # Correcting the multipliers on the whole support gives a bound of second order.
            self._sharpenings += 1
            curvature = problem.network.total(checking.curvature, support).sums["curvature"]
            self._bound(point, support, curvature)

        gap = None if self._lower_bound < 0 else max(objective - self._lower_bound, 0.0)
        distance = (objective - self._lower_bound) / allowed
        self._misses = self._misses + 1 if not bounded and first_order <= 1 else 0
        patience = 3 if self._may_correct(np.flatnonzero(self._rigid)) else 1
        if distance > 1 and self._misses >= patience:
            gap, distance = None, first_order
        elif distance > 1 and (can_sharpen or gap is None):
            distance = max(min(distance, second_order if can_sharpen else first_order), 1.1)
        if counts_as_zero(objective, self._tolerance, problem.start_loss):
            gap, distance = objective, 0.0

        violation = None
        if any(isinstance(other, ConeTerm) for other in penalty.others):
            typical = np.sqrt(objective / problem.curvature)
            violation, relative = penalty.violation(model, 1e-3 * typical)
            # Slightly outside a cone, a model can even beat the optimum.
            distance = max(abs(distance), relative / max(0.01 * self._tolerance, 1e-13))
        return Check(model, objective, gap, distance, violation)
