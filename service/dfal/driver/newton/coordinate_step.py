"""The step of the method `newton`: coordinate descent on a working set, with as few sums as can be.

It takes l1, ridge, boxes and disjoint groups. It may sample the rows, and damps after a failure.
"""

import copy
import math
from typing import Self

import numpy as np

from dfal.driver.loss.requests import Asking, Expand, Expansion, Point
from dfal.driver.newton.loop import NewtonStep, StepSolver
from dfal.driver.newton.products import Accuracy, QuadraticByProducts
from dfal.driver.newton.working_set import (
    choose_entries,
    coordinate_gains,
    sampling_stride,
    worth_a_block,
)
from dfal.driver.problem.definition import Problem
from dfal_workers.arrays import Array, Indices
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.quadratic_program import minimise_quadratic

NEAR = 0.2
"""After a step that gains this share of the root of the tolerance, its square is well inside."""
_SAMPLE_UNTIL = 3e-3
"""The relative gain below which a sampled Hessian would only slow the last steps down."""
_STEP_ACCURACY = 1e-3
"""Of the slopes after a step, as a share of the tolerance times the penalties' slopes."""
_PRODUCT_ACCURACY = 0.2
"""The same where every digit costs rounds."""
_LAST_DIGITS = 1e-15
"""Of the empty model's residuals. No slope can be more exact."""
_FIRST_DAMPING = 1e-3
"""Levenberg and Marquardt's, of the empty model's curvature. It starts when a step goes uphill."""
_DAMPING_FACTOR = 10.0
"""Marquardt's: up after each failure, and down after each success."""
_LEAST_DAMPING = 1e-15
"""It keeps an entry that no row curves from being divided by 0."""


class CoordinateStep(StepSolver):
    def __init__(
        self, problem: Problem, penalty: PenaltySum, tolerance: float, thinning: int = 1
    ) -> None:
        """With `thinning`, all its sums are of one row in so many."""
        super().__init__(problem, penalty)
        self.tolerance = tolerance
        self._thinning = thinning
        self.unpenalised = np.flatnonzero(~penalty.core.covered() & problem.layout.alive)
        slopes = penalty.core.norm_floor() / problem.spreads
        self._least_slope = float(slopes.min(where=slopes > 0, initial=math.inf))
        self.gradient: Array | None = None
        """The latest that is known, by which the next working set is chosen."""
        self.samples = thinning == 1 and not problem.quadratic
        """Whether a Hessian may still come from some of the rows."""
        self.by_products = False
        """Whether the working set is too large for its Hessian to be summed."""
        self._entries = self.unpenalised
        self._accurate = True
        self._damping = 0.0
        self._rounds = 0

    def times(self, factor: float) -> Self:
        """For a multiple of the terms. This solver must not have taken a step."""
        scaled = copy.copy(self)
        scaled.penalty = self.penalty.times(factor)
        scaled._least_slope = factor * self._least_slope
        return scaled

    def request(self, point: Point) -> Expand:
        self._rounds += 1
        entries = self._working_set(point.z)
        any_penalised = len(entries) > len(self.unpenalised)
        self.by_products = any_penalised and not worth_a_block(
            self.problem, len(entries), self._rounds
        )
        if self.by_products:
            return Expand(point, self.unpenalised, thinning=self._thinning)
        stride = sampling_stride(self.problem, len(entries)) if self.samples else 1
        return Expand(point, entries, stride, self._thinning)

    def solve(self, at: Expansion, objective: float) -> Asking[NewtonStep]:
        self.gradient = at.gradient
        damping = max(self._damping, _LEAST_DAMPING) * self.problem.curvature
        target = yield from self.minimise_model(at, objective, damping)
        penalty_fall = self.penalty.value(at.z) - self.penalty.value(target)
        step = NewtonStep(target, penalty_fall - float(at.gradient @ (target - at.z)))
        if at.stride > 1 and not self.is_far(at, objective, step):
            self.samples = False
        return step

    def minimise_model(self, at: Expansion, objective: float, damping: Array) -> Asking[Array]:
        """z + d, with `damping` on the Hessian's diagonal."""
        self._entries = at.entries
        self._accurate = True
        target = at.z.copy()
        slopes = at.gradient
        if self.by_products:
            slopes = yield from self._solve_by_products(at, objective, damping, target)

        # After products, this makes the unpenalised entries exact.
        x = target[at.entries]
        hessian = at.hessian.copy()
        hessian.ravel()[:: len(x) + 1] += damping[at.entries]
        terms = self.penalty.core.restricted(at.entries)
        accuracy = self._slope_accuracy(_STEP_ACCURACY, objective)
        minimise_quadratic(hessian, slopes[at.entries], terms, x, accuracy)
        target[at.entries] = x
        return target

    def adapt(self, at: Expansion, descended: bool) -> None:
        if descended:
            self._damping /= _DAMPING_FACTOR
            if self._damping * _DAMPING_FACTOR**2 <= _FIRST_DAMPING:
                self._damping = 0.0
            return
        self.samples = False
        # A rounded kink is self-concordant, so there shortening the step is enough.
        if at.stride == 1 and not self.problem.kinked:
            self._damping = max(self._damping * _DAMPING_FACTOR, _FIRST_DAMPING)

    def was_exact(self, at: Expansion) -> bool:
        """Whether the last step minimised the true quadratic model, over all entries."""
        unaltered = self._accurate and at.stride == 1 and not self._damping
        return unaltered and not self.gains_outside(at.z, at.gradient).any()

    def is_far(self, at: Expansion, objective: float, step: NewtonStep) -> bool:
        """Whether so much is left to gain that a sample of the rows still serves."""
        missed = self.gains_outside(at.z, at.gradient)
        return step.gain + float(missed @ missed) > _SAMPLE_UNTIL * objective

    def gains_outside(self, z: Array, gradient: Array) -> Array:
        """`coordinate_gains` of the entries that the last step could not move."""
        if len(self._entries) == len(z):
            return np.empty(0)
        gains = coordinate_gains(self.problem, self.penalty.core, z, gradient)
        gains[self._entries] = 0.0
        return gains

    def _working_set(self, z: Array) -> Indices:
        return choose_entries(self.problem, self.penalty.core, self.unpenalised, z, self.gradient)

    def _slope_accuracy(self, share: float, objective: float) -> float:
        """A slope's error costs the proof its ratio to the penalty's slope, or else its square."""
        allowed = self.tolerance * min(self._least_slope, math.sqrt(objective))
        return max(share * allowed, _LAST_DIGITS * math.sqrt(self.problem.start_loss))

    def _solve_by_products(
        self, at: Expansion, objective: float, damping: Array, target: Array
    ) -> Asking[Array]:
        """Moves `target`, and gives the quadratic model's slopes there."""
        entries = self._entries = self._working_set(at.z)
        last_gain = NEAR * math.sqrt(self.tolerance) * objective
        accuracy = Accuracy(
            objective, last_gain, self._slope_accuracy(_PRODUCT_ACCURACY, objective)
        )
        quadratic = QuadraticByProducts(self.problem, self.penalty.core, at, entries, damping)
        slopes = at.gradient.copy()
        target[entries], slopes[entries], self._accurate = yield from quadratic.minimise(accuracy)
        self._rounds += quadratic.products
        return slopes
