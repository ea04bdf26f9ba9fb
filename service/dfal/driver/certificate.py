"""One model with exact zeros, and a duality gap for it, from any method's mean iterate.

`docs/method.md` derives the bound. The nodes add up gradients and conjugates; the driver, which
knows the penalties, takes the prox and splits the gradient among them.
"""

import math
from collections.abc import Callable

import numpy as np

from dfal.driver.check import Check, counts_as_zero
from dfal.driver.problem import Problem
from dfal_workers.arrays import Array, Indices
from dfal_workers.functions.conjugate_bound import ConjugateBound, conjugate_at_prox, rigid_entries
from dfal_workers.functions.dual_terms import ConeTerm
from dfal_workers.tally import Tally
from dfal_workers.tasks import checking

_CORRECTED_ENTRIES = 512
_CURVATURE_VALUES = 2**22
_ROUNDING = 8 * np.finfo(float).eps


class Certificate:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance, self._penalty = problem, tolerance, problem.penalty
        self._rigid: Indices = np.flatnonzero(rigid_entries(self._penalty))
        self._lipschitz = 4.0
        self._lower_bound = -math.inf
        self._correct_all = False
        self._attempts = 0
        self._misses = 0
        """Checks in a row that found no bound although the residual was small."""

    def start(self, report: Tally, final: bool = False) -> Callable[[], Check]:
        return self.of(report.sums["estimates"] / self._problem.network.graph.size, final)

    def of(self, mean: Array, final: bool = False) -> Callable[[], Check]:
        problem = self._problem
        entries = np.arange(problem.size) if self._correct_all else self._rigid
        if len(entries) and self._may_correct(entries):
            wait = problem.network.start(checking.gradient_and_curvature, mean, entries)
        else:
            wait = problem.network.start(checking.gradient, mean)

        def finish() -> Check:
            sums = wait().sums
            check, overshot = self._judge(mean, entries, sums)
            for _ in range(5):
                if not (overshot and final):
                    break
                check, overshot = self._judge(mean, entries, sums)
            return check

        return finish

    def _may_correct(self, entries: Indices) -> bool:
        problem = self._problem
        if (entries == problem.size - 1).all():
            return True
        small = len(entries) <= _CORRECTED_ENTRIES
        affordable = small and len(entries) * problem.size <= _CURVATURE_VALUES
        return affordable and problem.spec.solver.share == "covariance"

    def _judge(self, mean: Array, entries: Indices, sums: dict[str, Array]) -> tuple[Check, bool]:
        """Also says whether the prox-gradient step proved too long."""
        problem, penalty, gradient = self._problem, self._penalty, sums["gradient"]
        stiffness = self._lipschitz * problem.curvature
        self._attempts += 1
        centre = mean - gradient / stiffness
        prox = penalty.prox(centre, stiffness, 1e-5, 50 * self._attempts)
        subgradient = penalty.subgradient(centre, stiffness, prox)
        residual = gradient + subgradient
        model = penalty.with_all_zeros(prox)

        correction = self._correction(entries, residual, sums)
        if correction is None:
            entries, correction, shrink, penalty_part = entries[:0], np.zeros(0), 0.0, math.inf
        elif len(entries) == problem.size:
            shrink, penalty_part = 1.0, conjugate_at_prox(penalty, prox, subgradient)
        else:
            corrected = gradient - sums["curvature"] @ correction if len(entries) else gradient
            bound = ConjugateBound(penalty, subgradient, -corrected)
            shrink, penalty_part = bound.shrink, bound.at(bound.shrink)
        totals = problem.network.total(checking.bound, model, entries, correction, shrink).sums
        rounding = _ROUNDING * (totals["magnitude"] + abs(penalty_part))
        dual = float(-totals["conjugate"] - penalty_part - rounding)
        bounded = math.isfinite(dual)
        if bounded:
            # Losses and penalties are nonnegative, so 0 is a lower bound too.
            self._lower_bound = max(self._lower_bound, dual, 0.0)

        objective = totals["value"] + penalty.value(model)
        check = self._verdict(model, objective, residual, bounded)
        move = model - mean
        bend = totals["value"] - sums["value"] - gradient @ move - 1e-12 * sums["value"]
        allowed = 0.5 * (stiffness * move) @ move
        overshot = bool(bend > allowed > 0)
        if overshot:
            self._lipschitz *= min(2 * bend / allowed, 1e3)
        return check, overshot

    def _correction(
        self, entries: Indices, residual: Array, sums: dict[str, Array]
    ) -> Array | None:
        """The Newton step on the multipliers that cancels the residual on these entries."""
        if not len(entries):
            return np.zeros(0)
        if "curvature" not in sums:
            return None
        root = 1 / np.sqrt(self._problem.curvature[entries])
        hessian, target = (
            sums["curvature"][entries] * root * root[:, None],
            residual[entries] * root,
        )
        if not (np.isfinite(hessian).all() and np.isfinite(target).all()):
            return None
        step = np.linalg.lstsq(hessian, target, rcond=1e-14)[0]
        left_over = float(np.abs(hessian @ step - target).max())
        return step * root if left_over <= 1e-13 * math.sqrt(self._problem.start_loss) else None

    def _verdict(self, model: Array, objective: float, residual: Array, bounded: bool) -> Check:
        problem, penalty = self._problem, self._penalty
        allowed = max(self._tolerance * objective, 1e-300)
        # The residual times the model's size estimates the error, whatever the units.
        size = math.sqrt(max((problem.curvature * model**2)[:-1].sum(), objective))
        estimate = math.sqrt((residual**2 / problem.curvature).sum()) * size / allowed
        gap = None if self._lower_bound < 0 else max(objective - self._lower_bound, 0.0)
        distance = (objective - self._lower_bound) / allowed
        self._misses = self._misses + 1 if not bounded and estimate <= 1 else 0
        if distance > 1 and self._misses >= (3 if self._may_correct(self._rigid) else 1):
            gap, distance = None, estimate
        elif gap is None:
            distance = max(estimate, 1.1)
        elif distance > 1 and estimate < 0.1 and self._may_correct(np.arange(problem.size)):
            # Penalties too weak to take up even a tiny residual: correct on every entry instead.
            self._correct_all = bounded or not self._correct_all
        if counts_as_zero(objective, self._tolerance, problem.start_loss):
            gap, distance = objective, 0.0

        violation = None
        if any(isinstance(other, ConeTerm) for other in penalty.others):
            typical = np.sqrt(objective / problem.curvature)
            violation, relative = penalty.violation(model, 1e-3 * typical)
            # Slightly outside a cone, a model can even beat the optimum.
            distance = max(abs(distance), relative / max(0.01 * self._tolerance, 1e-13))
        return Check(model, objective, gap, distance, violation)
