"""One model with exact zeros, and a duality gap for it, from any method's mean iterate.

`docs/method.md` derives the bound. The nodes add up gradients and conjugates; the driver, which
knows the penalties, takes the prox and splits the gradient among them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dfal.driver import explanations
from dfal.driver.check import Check
from dfal.driver.hessian import FactoredHessian, Hessian, HessianProducts, Solution, may_factor
from dfal.driver.problem import Problem
from dfal.driver.verification import verified
from dfal_workers.arrays import EPSILON, Array, Indices
from dfal_workers.errors import InputError
from dfal_workers.functions.conjugate_bound import ConjugateBound, conjugate_at_prox, rigid_entries
from dfal_workers.functions.dual_terms import ConeTerm
from dfal_workers.functions.huber import Huber
from dfal_workers.tally import Tally
from dfal_workers.tasks import checking

_SHARPEN_AT = 1e-4
"""The share of the tolerance that the error must seem to be under, for a bound of second order.

The first-order bound alone would go on until the error is about the tolerance squared.
"""
_ESTIMATE_MARGIN = 4
"""An estimate is no proof, so it must be this far inside the tolerance."""
_PATIENCE = 3
"""Checks that find no bound, though one may exist, before an estimate will do."""
_TERMS_ROUNDING = 8 * EPSILON
_STEP_ERROR = 1e-3
"""Relative, of a gap whose correction lost digits. It voids what a wild point seems to prove."""


class _Point(NamedTuple):
    mean: Array
    """Where the nodes expanded the loss."""
    model: Array
    prox: Array
    """The model before the zeros of all terms are copied in."""
    subgradient: Array
    sums: dict[str, Any]


class _Bound(NamedTuple):
    loss: float
    gap: float
    """Infinite without a proof."""
    estimate: float
    obstacle: str | None = None


class Certificate:
    def __init__(self, problem: Problem, tolerance: float, should_stop: Callable[[], bool]) -> None:
        self._problem, self.tolerance, self._penalty = problem, tolerance, problem.penalty
        self._should_stop = should_stop
        self._rigid = np.flatnonzero(rigid_entries(self._penalty))
        self._may_correct = may_factor(problem, self._rigid)
        self._lipschitz = 4.0
        self._lower_bound = -math.inf
        self._attempts = self._sharpenings = 0
        self._misses = 0
        """Checks in a row that found no bound although the residual was small."""

    def start(self, report: Tally, final: bool = False) -> Callable[[], Check]:
        return self._start(
            report.sums["estimates"] / self._problem.network.graph.size, final, False
        )

    def allowed(self, objective: float, model: Array) -> float:
        """The error that counts as converged."""
        return max(self.tolerance * objective + self._problem.rounding.floor(model), 1e-300)

    def examine(self, z: Array) -> Check:
        """Check a model that should be optimal, sparing no sum."""
        return self._start(z, True, True)()

    def _start(self, z: Array, final: bool, thorough: bool) -> Callable[[], Check]:
        entries = self._rigid if len(self._rigid) and self._may_correct else None
        wait = self._problem.network.start(checking.expand, z, entries, None)

        def finish() -> Check:
            sums = wait().sums
            for _ in range(6 if final else 1):
                check, overshot = self._judge(z, sums, thorough)
                if not overshot or check.distance <= 1:
                    break
            if final or check.distance <= 1:
                return verified(self._problem, check, self.tolerance)
            return check

        return finish

    def _judge(self, mean: Array, sums: dict[str, Any], thorough: bool) -> tuple[Check, bool]:
        """Also says whether the prox-gradient step proved too long."""
        problem, penalty, gradient = self._problem, self._penalty, sums["gradient"]
        stiffness = self._lipschitz * problem.curvature
        centre = mean - gradient / stiffness
        self._attempts += 1
        prox = penalty.prox(centre, stiffness, 1e-5, 50 * self._attempts)
        subgradient = penalty.subgradient(centre, stiffness, prox)
        point = _Point(mean, penalty.with_all_zeros(prox), prox, subgradient, sums)
        hessian = FactoredHessian(problem, sums, self._rigid) if "curvature" in sums else None
        bound = self._bound(point, self._rigid, hessian)
        if bound.loss + penalty.value(point.model) < -1e-9 * abs(problem.start_loss):
            raise InputError(
                "your own loss or penalty went below 0; add a constant to prevent that"
            )
        check = self._verdict(point, bound, thorough)

        move = point.model - mean
        noise = 1e-12 * sums["value"] + 2 * self._loss_error(point)
        rise = bound.loss - sums["value"] - gradient @ move - noise
        allowed = 0.5 * (stiffness * move) @ move
        overshot = bool(rise > allowed > 0)
        if overshot:
            self._lipschitz *= min(2 * rise / allowed, 1e3)
        return check, overshot

    def _loss_error(self, point: _Point) -> float:
        """Of the summed loss, through the rounding of the predictions."""
        error = self._problem.rounding.prediction_error(point.model)
        return float(error * point.sums["absolute_slopes"])

    def _bound(self, point: _Point, entries: Indices, hessian: Hessian | None) -> _Bound:
        """The gap, with the multipliers corrected to cancel the residual on these entries."""
        problem, model, gradient = self._problem, point.model, point.sums["gradient"]
        correction, slope = np.zeros(problem.size), -gradient
        solution = Solution(np.zeros(0), 0.0, 0.0, np.zeros(0), None)
        if hessian is not None:
            solution = hessian.solve(entries, (gradient + point.subgradient)[entries])
            correction[entries] = solution.step
            if len(entries) < problem.size:
                slope += hessian.times(entries, solution.step)
        slope[entries] = point.subgradient[entries]  # As it is, but for rounding.
        shrink, penalty_gap = self._penalty_gap(point, slope, len(entries) == problem.size)
        sums = problem.network.total(checking.bound, model, correction, shrink).sums
        loss, gap = sums["value"], sums["gap"] + penalty_gap
        # The solution's noise covers the rounding of the other entries' slopes.
        slope_errors = problem.rounding.gradient_error(point.sums["absolute_slopes"])
        gap += float(np.delete(slope_errors * np.abs(model), entries).sum())
        if hessian is None and len(entries):
            return _Bound(loss, math.inf, math.inf)
        proven = (hessian is None or hessian.exact) and solution.flat is None
        if math.isnan(sums["gap"]):  # The loss has no conjugate, so take it for a parabola.
            gap, proven = solution.decrement + (1 - shrink) * loss + penalty_gap, False
        if solution.flat is not None or not solution.finished:
            gap += math.prod(self._residual_and_size(point, loss))
        if gap > 0:
            gap = (1 + _STEP_ERROR) * (math.sqrt(gap) + math.sqrt(solution.noise)) ** 2
        obstacle = None
        if _ESTIMATE_MARGIN * solution.noise > self.tolerance * loss:
            obstacle = explanations.nearly_collinear(problem.features, entries, solution.weakest)
        gap = math.inf if math.isnan(gap) else gap
        return _Bound(loss, gap if proven else math.inf, gap, obstacle)

    def _penalty_gap(self, point: _Point, slope: Array, as_found: bool) -> tuple[float, float]:
        """The factor θ on the multipliers, and G(x) + G*(θ·slope) − θ·slope·x."""
        penalty, model = self._penalty, point.model
        if as_found:
            shrink, conjugate = 1.0, conjugate_at_prox(penalty, point.prox, point.subgradient)
        else:
            bound = ConjugateBound(penalty, point.subgradient, slope)
            shrink, conjugate = bound.shrink, bound.at(bound.shrink)
        rounding = _TERMS_ROUNDING * (abs(conjugate) + float(np.abs(slope) @ np.abs(model)))
        return shrink, penalty.value(model) + conjugate - shrink * float(slope @ model) + rounding

    def _residual_and_size(self, point: _Point, objective: float) -> tuple[float, float]:
        """In the units of the loss's curvature, so that neither depends on the data's."""
        curvature, residual = self._problem.curvature, point.sums["gradient"] + point.subgradient
        size = max((curvature * point.model**2)[:-1].sum(), objective)
        return math.sqrt((residual**2 / curvature).sum()), math.sqrt(size)

    def _support(self, point: _Point) -> Indices:
        support = point.prox != 0
        support[self._rigid] = True
        for other in self._penalty.others:
            support[other.index] = True
        return np.flatnonzero(support)

    def _sharpened(self, point: _Point, bound: _Bound, support: Indices) -> _Bound:
        """Correcting the multipliers on the whole support gives a bound of second order."""
        problem = self._problem
        sums = {key: value for key, value in point.sums.items() if key != "curvature"}
        self._sharpenings += 1
        if may_factor(problem, support):
            hessian: Hessian = FactoredHessian(problem, sums, support)
        else:
            hessian = HessianProducts(problem, sums, self._should_stop)
        tried = [bound]
        if not self._may_correct and len(support) > len(self._rigid):
            tried.append(self._bound(point, self._rigid, hessian))
        if not tried[-1].estimate <= self.tolerance * bound.loss / _ESTIMATE_MARGIN:
            tried.append(self._bound(point, support, hessian))
        obstacles = [each.obstacle for each in tried if each.obstacle]
        gap, estimate = min(each.gap for each in tried), min(each.estimate for each in tried)
        return _Bound(bound.loss, gap, estimate, next(iter(obstacles), None))

    def _straight_gain(self, point: _Point, support: Indices) -> float:
        """A straight row has no curvature, which hides how far a small slope can lead."""
        problem, total = self._problem, self._problem.network.total
        if not (len(support) and any(isinstance(loss, Huber) for loss in problem.data.losses)):
            return 0.0
        sums = total(checking.expand, point.mean, None, 0.0).sums
        hessian: Hessian = HessianProducts(problem, sums, self._should_stop)
        if may_factor(problem, support):
            hessian = FactoredHessian(problem, sums, support)
        solution = hessian.solve(support, (sums["gradient"] + point.subgradient)[support])
        total(checking.expand, point.mean, None, None)
        return solution.decrement

    def _verdict(self, point: _Point, bound: _Bound, thorough: bool) -> Check:
        problem, penalty, model = self._problem, self._penalty, point.model
        objective, error = bound.loss + penalty.value(model), self._loss_error(point)
        allowed = self.allowed(objective, model)
        residual, size = self._residual_and_size(point, objective)
        first_order = residual * size / allowed
        second_order = residual / math.sqrt(2 * _SHARPEN_AT * allowed)
        second_order *= 3.0 ** min(self._sharpenings, 20)
        due = thorough or min(second_order, first_order) <= 1

        support, bounded = self._support(point), bound.gap < math.inf
        cheap = may_factor(problem, support) and len(support) <= problem.data.rows
        can_sharpen = (cheap or thorough or not bounded) and len(support) > 0
        can_sharpen &= len(support) > len(self._rigid) or not self._may_correct
        if can_sharpen and due and min(bound.gap, objective - self._lower_bound) > allowed:
            bound = self._sharpened(point, bound, support)
        if bound.gap < math.inf:
            # Losses and penalties are nonnegative, so 0 is a lower bound too.
            self._lower_bound = max(self._lower_bound, objective - error - bound.gap, 0.0)

        excess = min(bound.gap, objective + error - self._lower_bound, objective)
        proven = self._lower_bound >= 0 or objective <= allowed
        distance = excess / allowed if proven else math.inf
        self._misses = self._misses + 1 if due and bound.gap == math.inf else 0
        patient = self._may_correct and not thorough and self._misses < _PATIENCE
        estimate = bound.estimate if distance > 1 and due and not patient else math.inf
        if _ESTIMATE_MARGIN * estimate <= allowed:
            estimate = max(estimate, self._straight_gain(point, support))
        if _ESTIMATE_MARGIN * estimate <= allowed:
            proven, excess = False, estimate
            distance = _ESTIMATE_MARGIN * excess / allowed
        elif distance > 1 and (can_sharpen or not bounded):
            distance = max(min(distance, second_order), 1.1)

        check = Check(model, objective, max(excess, 0.0) if proven else None, distance)
        check = replace(check, obstacle=bound.obstacle, excess=excess)
        if not any(isinstance(other, ConeTerm) for other in penalty.others):
            return check
        typical = np.sqrt(objective / problem.curvature)
        violation, relative = penalty.violation(model, 1e-3 * typical)
        # Slightly outside a cone, a model can even beat the optimum.
        distance = max(abs(distance), relative / max(0.01 * self.tolerance, 1e-13))
        return replace(check, distance=distance, constraint_violation=violation)
