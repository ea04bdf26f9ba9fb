"""A verdict on the nodes' mean iterate: one model with exact zeros, and its gap.

A check takes one prox-gradient step from that iterate, which gives the model and a subgradient.
`correction` makes a dual point of them. This module decides how much work that is worth.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import NO_ENTRIES, Expand, Expansion, Point
from dfal.driver.problem.definition import Problem
from dfal.driver.proof.correction import (
    ESTIMATE_MARGIN,
    Bound,
    TrialModel,
    corrected_bound,
    first_order_gain,
    residual_length,
)
from dfal.driver.proof.gap import allowed_gap
from dfal.driver.proof.hessian import FactoredHessian, Hessian, hessian_on, may_factor
from dfal.driver.proof.verdict import LEAST_VIOLATION, NOT_YET, Verdict
from dfal.driver.proof.verification import verified
from dfal_workers.arrays import Array, Indices
from dfal_workers.errors import InputError
from dfal_workers.model.dual_terms import ConeTerm
from dfal_workers.protocol.rounds import Position

_FIRST_LIPSCHITZ = 4.0
"""Times the Hessian's diagonal, which allows for some correlation. An overshoot raises it."""
_SHARPEN_AT = 1e-4
"""The share of the tolerance that the error must seem to be under, for a bound of second order.

The first-order bound alone would go on until the error is about the tolerance squared.
"""
_PATIENCE = 3
"""Checks that find no bound, though one may exist, before an estimate will do."""
_BACK_OFF = 3.0
"""A sharper bound is dear, so after each try the residual must fall by this factor."""
_MOST_BACK_OFFS = 20
"""More would ask for a residual that rounding does not allow."""
_FINAL_TRIES = 6
"""Shorter prox-gradient steps that the last check may try, as no later one will."""
_PROX_ACCURACY = 1e-5
"""For sums with no direct prox. Its error enters the residual, so it must be well below that."""
_PROX_STEPS = 50
"""Each check allows that prox so many steps more than the last."""
_CONE_SHARE = 0.01
"""Of the tolerance. Missing a cone changes the objective in proportion, not by the square."""
_TYPICAL_SHARE = 1e-3
"""Of an entry's typical size. A cone's miss is measured against entries at least this large."""
_KINK_WIDTH = 0.01
"""Of a row's mean loss. A kink has no slope of its own, so checks round it over this width."""
_SOFT = 1e-4
"""Of the loss's curvature. In so soft a metric, a prox mends a slope and hardly changes it."""


class TermSlopes(NamedTuple):
    """A guess at the dual point, from a Newton step."""

    subgradient: Array
    """Of the sum of all terms."""
    multipliers: list[Array]
    """Of the terms outside its core."""


def _unknown(model: Array) -> Verdict:
    """On a model whose loss has overflowed, or is too steep for a site's policy."""
    return Verdict(model, math.inf, None, math.inf)


class Certificate:
    def __init__(self, problem: Problem, tolerance: float, should_stop: Callable[[], bool]) -> None:
        self.tolerance = tolerance
        self._problem = problem
        self._loss = PooledLoss(problem)
        self._penalty = problem.penalty
        self._should_stop = should_stop
        self._unpenalised = np.flatnonzero(self._penalty.unpenalised())
        self._may_correct = may_factor(problem, self._unpenalised)
        self._lipschitz = _FIRST_LIPSCHITZ
        self._lower_bound = -math.inf
        """On the optimum: the best that any check has proven."""
        self._attempts = 0
        self._sharpenings = 0
        self._misses = 0
        """Checks in a row that found no bound although the residual was small."""

    def start(self, report: Position, final: bool = False) -> Callable[[], Verdict]:
        problem = self._problem
        mean = report.estimates / problem.network.graph.size
        width = _KINK_WIDTH * (problem.start_loss or 1.0) / problem.weight
        wait = self._loss.start(self._request(mean, width))
        return lambda: self._conclude(wait(), final, thorough=False)

    def examine(self, point: Point) -> Verdict:
        """Judge a model that should be optimal for a loss so rounded, sparing no sum."""
        at = self._loss.ask(self._request(point.z, point.smoothing))
        return self._conclude(at, final=True, thorough=True)

    def examine_with(self, point: Point, slopes: TermSlopes) -> Verdict:
        """Judge that very model, by a dual point that is made of these slopes."""
        penalty = self._penalty
        at = self._loss.ask(self._request(point.z, point.smoothing))
        if not math.isfinite(at.loss):
            return _unknown(at.z)
        for other, multiplier in zip(penalty.others, slopes.multipliers, strict=True):
            other.adopt(multiplier)
        stiffness = _SOFT * self._problem.curvature
        centre = point.z + slopes.subgradient / stiffness
        prox = penalty.prox(centre, stiffness, limit=0)
        trial = TrialModel(at, point.z, prox, penalty.subgradient(centre, stiffness, prox))
        verdict = self._verdict(trial, self._first_bound(trial), thorough=True)
        return verified(self._problem, verdict, self.tolerance)

    def _request(self, z: Array, kink_width: float | None) -> Expand:
        point = Point(z, kink_width if self._problem.kinked else None)
        return Expand(point, self._unpenalised if self._may_correct else NO_ENTRIES, thorough=True)

    def _conclude(self, at: Expansion, final: bool, thorough: bool) -> Verdict:
        if not math.isfinite(at.loss):
            return _unknown(at.z)
        for _ in range(_FINAL_TRIES if final else 1):
            stiffness = self._stiffness(at, thorough)
            trial = self._prox_gradient_step(at, stiffness)
            bound = self._first_bound(trial)
            verdict = self._verdict(trial, bound, thorough)
            overshot = self._adapt_lipschitz(trial, bound.loss, stiffness)
            if not overshot or verdict.distance <= 1:
                break
        if final or verdict.distance <= 1:
            return verified(self._problem, verdict, self.tolerance)
        return verdict

    def _stiffness(self, at: Expansion, thorough: bool) -> Array:
        problem = self._problem
        stiffness = self._lipschitz * problem.curvature
        if problem.kinked and thorough and at.magnitudes is not None:
            # The few rows on the kink are so stiff that the model must hardly move.
            steepening = at.magnitudes.total_curvature / problem.curvature[-1]
            stiffness *= problem.size * max(steepening, 1.0)
        return stiffness

    def _prox_gradient_step(self, at: Expansion, stiffness: Array) -> TrialModel:
        """x = prox(z − g/stiffness), where stiffness·(z − x) − g is a subgradient of the terms."""
        penalty = self._penalty
        self._attempts += 1
        centre = at.z - at.gradient / stiffness
        prox = penalty.prox(centre, stiffness, _PROX_ACCURACY, _PROX_STEPS * self._attempts)
        subgradient = penalty.subgradient(centre, stiffness, prox)
        return TrialModel(at, penalty.with_all_zeros(prox), prox, subgradient)

    def _adapt_lipschitz(self, trial: TrialModel, loss: float, stiffness: Array) -> bool:
        """Says whether the loss rose above its tangent by more than Σ stiffness·move²/2."""
        at = trial.at
        move = trial.model - at.z
        noise = 1e-12 * at.loss + 2 * self._loss_error(trial)
        rise = loss - at.loss - float(at.gradient @ move) - noise
        allowed = 0.5 * float((stiffness * move) @ move)
        overshot = bool(rise > allowed > 0) and not self._problem.kinked
        if overshot:
            self._lipschitz *= min(2 * rise / allowed, 1e3)
        return overshot

    def _loss_error(self, trial: TrialModel) -> float:
        """Of the summed loss, through the rounding of the predictions."""
        return self._problem.rounding.prediction_error(trial.model) * trial.absolute_slopes

    def _bound(self, trial: TrialModel, entries: Indices, hessian: Hessian | None) -> Bound:
        return corrected_bound(self._loss, trial, entries, hessian, self.tolerance)

    def _first_bound(self, trial: TrialModel) -> Bound:
        """Corrected on the unpenalised entries alone, so it shrinks only like the residual."""
        hessian = None
        if len(trial.at.entries):
            hessian = FactoredHessian(self._loss, trial.at, self._unpenalised)
        bound = self._bound(trial, self._unpenalised, hessian)
        if bound.loss + self._penalty.value(trial.model) < -1e-9 * abs(self._problem.start_loss):
            raise InputError(
                "your own loss or penalty went below 0; add a constant to prevent that"
            )
        return bound

    def _support(self, trial: TrialModel) -> Indices:
        support = trial.prox != 0
        support[self._unpenalised] = True
        for other in self._penalty.others:
            support[other.index] = True
        return np.flatnonzero(support)

    def _can_sharpen(self, support: Indices, bound: Bound, thorough: bool) -> bool:
        problem = self._problem
        is_new = len(support) > len(self._unpenalised) or not self._may_correct
        cheap = may_factor(problem, support) and len(support) <= problem.data.rows
        return len(support) > 0 and is_new and (cheap or thorough or bound.gap == math.inf)

    def _sharpened(self, trial: TrialModel, bound: Bound, support: Indices) -> Bound:
        """Corrected on the whole support, it shrinks like the residual's square."""
        self._sharpenings += 1
        hessian = hessian_on(self._loss, trial.at, support, self._should_stop)
        tried = [bound]
        if not self._may_correct and len(support) > len(self._unpenalised):
            tried.append(self._bound(trial, self._unpenalised, hessian))
        # An estimate that is good enough spares the rest, unless that could give a proof.
        estimated = ESTIMATE_MARGIN * tried[-1].estimate <= self.tolerance * bound.loss
        if hessian.exact or not estimated:
            tried.append(self._bound(trial, support, hessian))
        return Bound(
            loss=bound.loss,
            gap=min(each.gap for each in tried),
            estimate=min(each.estimate for each in tried),
            obstacle=next((each.obstacle for each in tried if each.obstacle), None),
        )

    def _gain_on_straight_parts(self, trial: TrialModel, support: Indices) -> float:
        """A row where the loss is straight has no curvature, which hides how far a slope leads."""
        if not (len(support) and self._problem.has_corner):
            return 0.0
        point = Point(trial.at.z, trial.at.point.smoothing or 0.0)
        at = self._loss.ask(Expand(point, thorough=True))
        hessian = hessian_on(self._loss, at, support, self._should_stop)
        return hessian.solve(support, (at.gradient + trial.subgradient)[support]).decrement

    def _verdict(self, trial: TrialModel, bound: Bound, thorough: bool) -> Verdict:
        problem = self._problem
        model = trial.model
        if not math.isfinite(bound.loss):
            return _unknown(model)
        objective = bound.loss + self._penalty.value(model)
        allowed = allowed_gap(problem, self.tolerance, objective, model)

        # Sharpen the bound once the residual suggests that the model is good enough.
        until_sharp = residual_length(problem, trial) / math.sqrt(2 * _SHARPEN_AT * allowed)
        until_sharp *= _BACK_OFF ** min(self._sharpenings, _MOST_BACK_OFFS)
        due = thorough or until_sharp <= 1 or first_order_gain(problem, trial, objective) <= allowed
        support = self._support(trial)
        can_sharpen = self._can_sharpen(support, bound, thorough)
        hopes_for_better = can_sharpen or bound.gap == math.inf
        if can_sharpen and due and min(bound.gap, objective - self._lower_bound) > allowed:
            bound = self._sharpened(trial, bound, support)

        gap = self._best_gap(trial, objective, bound.gap, allowed)
        verdict = Verdict(model, objective, None, math.inf, obstacle=bound.obstacle)
        if gap is not None:
            verdict = replace(verdict, gap=max(gap, 0.0), distance=gap / allowed)
        verdict = replace(verdict, excess=objective if gap is None else gap)

        # Without a proof, an estimate will do once no later check is likely to find one.
        self._misses = self._misses + 1 if due and bound.gap == math.inf else 0
        patient = self._may_correct and not thorough and self._misses < _PATIENCE
        if verdict.distance > 1:
            estimate = bound.estimate if due and not patient else math.inf
            if ESTIMATE_MARGIN * estimate <= allowed:
                estimate = max(estimate, self._gain_on_straight_parts(trial, support))
            if ESTIMATE_MARGIN * estimate <= allowed:
                distance = ESTIMATE_MARGIN * estimate / allowed
                verdict = replace(verdict, gap=None, distance=distance, excess=estimate)
            elif hopes_for_better:
                distance = max(min(verdict.distance, until_sharp), NOT_YET)
                verdict = replace(verdict, distance=distance)
        return self._with_cones(verdict)

    def _best_gap(
        self, trial: TrialModel, objective: float, gap: float, allowed: float
    ) -> float | None:
        """To the best lower bound so far. Losses and penalties are nonnegative, so 0 is one too."""
        error = self._loss_error(trial)
        if gap < math.inf:
            self._lower_bound = max(self._lower_bound, objective - error - gap, 0.0)
        if self._lower_bound >= 0 or objective <= allowed:
            return min(gap, objective + error - self._lower_bound, objective)
        return None

    def _with_cones(self, verdict: Verdict) -> Verdict:
        penalty = self._penalty
        if not any(isinstance(other, ConeTerm) for other in penalty.others):
            return verdict
        typical = np.sqrt(verdict.objective / self._problem.curvature)
        violation, relative = penalty.violation(verdict.model, _TYPICAL_SHARE * typical)
        unmet = relative / max(_CONE_SHARE * self.tolerance, LEAST_VIOLATION)
        # Slightly outside a cone, a model can even beat the optimum.
        distance = max(abs(verdict.distance), unmet)
        verdict = replace(verdict, constraint_violation=violation, meets_cones=unmet <= 1)
        return replace(verdict, distance=distance)
