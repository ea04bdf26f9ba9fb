"""One fit by the method `newton`: Newton's steps, until the end of one is proven optimal.

That step predicts the rows' slopes, and those are the dual point: by the step's own optimality,
they match a subgradient of the terms.
"""

import math
from collections.abc import Callable

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Asking, Check, DualPoint, Expand, Expansion, Point
from dfal.driver.newton.coordinate_step import NEAR, CoordinateStep
from dfal.driver.newton.loop import NewtonStep, StoppingTest, minimise
from dfal.driver.newton.smoothing import Smoothing
from dfal.driver.problem.definition import Problem
from dfal.driver.proof.gap import Matching, allowed_gap, duality_gap
from dfal.driver.proof.verdict import Verdict
from dfal.driver.proof.verification import with_verification
from dfal_workers.arrays import Array, Indices
from dfal_workers.model.penalty_sum import PenaltySum

_MOST_STEPS = 60
"""A cold start takes about ten. A fit that needs this many is one for the nodes' rounds."""
_MOST_STEPS_WITH_A_KINK = 400
"""Each of its widths is a fit of its own."""
_MOST_REHEARSED_STEPS = 10
"""A sample that takes longer has no optimum near that of all rows."""
_MOST_CHECKS = 4
"""Failed ones that no entry outside the working set explains. Then rounding is to blame."""
_NEARER = 0.03
"""A check that fails shows that the steps converge more slowly than by squares."""
_WELL_CONDITIONED = 1e-9
"""The least eigenvalue of the unpenalised columns' correlations. Below it, the rows must decide."""
_NEGLIGIBLE_MARGIN = 0.01
"""A change of a row's margin that leaves its slope as it is, to a percent."""


class Descent(StoppingTest):
    """After `run`, `verdict` is on the best model so far. It may have no gap."""

    def __init__(
        self, loss: PooledLoss, solver: CoordinateStep, start: Array, last_gain: float | None = None
    ) -> None:
        """A step that gains no more than the share `last_gain` of the objective is checked."""
        problem = loss.problem
        penalty = solver.penalty
        tolerance = solver.tolerance
        self.loss = loss
        self._problem = problem
        self._penalty = penalty
        self._tolerance = tolerance
        self._last_gain = last_gain or NEAR * math.sqrt(tolerance)
        self._solver = solver
        self._smoothing = Smoothing(problem, penalty, tolerance) if problem.kinked else None
        self._failed_checks = 0
        self._start = penalty.core.inside_bounds(start)
        self.verdict = Verdict(self._start, math.inf, None, math.inf)
        self.dual: DualPoint | None = None
        self.rounds = 0
        self.on_near: Callable[[Descent, Array, Expansion], None] = lambda *_: None
        """Told of a model from which a neighbouring fit can start."""

    @property
    def converged(self) -> bool:
        return self.verdict.distance <= 1

    def run(self, nearby: Expansion | None = None, whole: bool = False) -> Asking[None]:
        """`nearby` is from a fit of the same rows. `whole` asks for all of the Hessian."""
        problem = self._problem
        point = Point(self._start)
        if self._smoothing is not None:
            point = self._smoothing.first_point(self._start, problem.start_loss)
        self._solver.gradient = None if nearby is None else nearby.gradient
        if nearby is not None and problem.quadratic and len(nearby.entries) == problem.size:
            at = nearby.moved_to(point.z)
        elif whole:
            at = yield Expand(point, np.arange(problem.size))
        else:
            at = yield self._solver.request(point)
        if problem.kinked and problem.start_loss == 0:
            # The empty model is exact, and rounding the kink would only lead away from it.
            yield from self._check(at, at.z)
        if not self.converged:
            yield from self._descend(at)

    def run_rehearsed(self, thinning: int) -> Asking[None]:
        """From the empty model. The first steps read one row in so many."""
        rehearsal = _Rehearsal(
            CoordinateStep(self._problem, self._penalty, self._tolerance, thinning)
        )
        z = yield from rehearsal.run(self._start)
        self._solver.gradient = rehearsal.solver.gradient
        at: Expansion = yield self._solver.request(Point(z))
        # The sample may have lacked the rows that hold a coefficient back.
        empty = self._problem.start_loss + self._penalty.value(self._start)
        if at.loss + self._penalty.value(z) < empty:
            yield from self._descend(at)
        else:
            yield from self.run()

    def _descend(self, at: Expansion) -> Asking[None]:
        most_steps = _MOST_STEPS if self._smoothing is None else _MOST_STEPS_WITH_A_KINK
        yield from minimise(self._solver, self, at, most_steps, self._smoothing)

    def visit(self, at: Expansion, objective: float) -> None:
        self.verdict = Verdict(at.z, objective, None, math.inf)

    def is_met(self, at: Expansion, objective: float, step: NewtonStep) -> Asking[bool]:
        solver = self._solver
        if self._smoothing is not None and self._smoothing.is_due(at, objective, step.gain):
            self.on_near(self, step.target, at)
        if not (self._should_be_last(at, objective, step) and solver.was_exact(at)):
            return False
        dual = yield from self._check(at, step.target)
        if self.converged:
            return True
        solver.gradient = dual.gradient
        solver.samples = False
        if not solver.gains_outside(step.target, dual.gradient).any():
            self._failed_checks += 1
            self._last_gain *= _NEARER
        return self._failed_checks == _MOST_CHECKS

    def _should_be_last(self, at: Expansion, objective: float, step: NewtonStep) -> bool:
        if self._smoothing is not None:
            return self._smoothing.allows_proof(at, objective, step.gain)
        # Products reach the accuracy of a last step only if its gain is small.
        exact = self._problem.quadratic or self._solver.by_products
        return exact or step.gain <= self._last_gain * objective

    def _check(self, origin: Expansion, model: Array) -> Asking[DualPoint]:
        problem = self._problem
        self.on_near(self, model, origin)
        on_all_rows = problem.objective.fold is None
        dual: DualPoint = yield Check(
            model,
            None if problem.quadratic else origin.point,
            verify=on_all_rows,
            score_held_out=not on_all_rows,
        )
        verdict = self._judge(origin, model, dual)
        # Rounding can make a singular Hessian indefinite, and send the step far uphill.
        if verdict.distance <= 1 or verdict.objective <= self.verdict.objective:
            self.verdict = verdict
            self.dual = dual
        return dual

    def _judge(self, origin: Expansion, model: Array, dual: DualPoint) -> Verdict:
        problem = self._problem
        penalty = self._penalty
        matching = _matching(problem, penalty, self._solver.unpenalised, origin, model, dual)
        gap = math.inf if matching is None else duality_gap(problem, penalty, model, dual, matching)
        objective = dual.loss + penalty.value(model)
        allowed = allowed_gap(problem, self._tolerance, objective, model)
        verdict = Verdict(model, objective, None, math.inf)
        # Losses and penalties are nonnegative, so 0 is a lower bound too.
        if objective >= 0 and (gap < math.inf or objective <= allowed):
            gap = min(gap, objective)
            verdict = Verdict(model, objective, gap, gap / allowed, excess=gap)
        if dual.verification is None:
            return verdict
        return with_verification(problem, penalty, verdict, dual.verification, self._tolerance)


class _Rehearsal(StoppingTest):
    """A fit to a sample, for as long as the sample serves as well as all rows would."""

    def __init__(self, solver: CoordinateStep) -> None:
        self.solver = solver
        self._end: Array | None = None

    def run(self, start: Array) -> Asking[Array]:
        at = yield self.solver.request(Point(start))
        at = yield from minimise(self.solver, self, at, _MOST_REHEARSED_STEPS)
        return at.z if self._end is None else self._end

    def is_met(self, at: Expansion, objective: float, step: NewtonStep) -> Asking[bool]:
        yield from ()
        if not self.solver.is_far(at, objective, step):
            self._end = step.target
        return self._end is not None


def _matching(
    problem: Problem,
    penalty: PenaltySum,
    unpenalised: Indices,
    origin: Expansion,
    model: Array,
    dual: DualPoint,
) -> Matching | None:
    """On the unpenalised entries, with ν = ‖r‖²/2λ for their Hessian's least eigenvalue λ.

    None if that is too small to trust, or if the loss may have no minimum.
    """
    subgradient = -dual.gradient
    if not len(unpenalised):
        return Matching(unpenalised, subgradient, 0.0)
    # No term can take up a slope here, but for a bound that the entry presses against.
    errors = problem.rounding.gradient_error(dual.absolute_slopes)
    length = 0.0
    for j in unpenalised.tolist():
        bound = penalty.core.upper[j] if subgradient[j] > 0 else penalty.core.lower[j]
        miss = 0.0 if model[j] == bound else subgradient[j]
        subgradient[j] -= miss
        length = math.hypot(length, (abs(miss) + errors[j]) / problem.spreads[j])

    least = _least_eigenvalue(origin, unpenalised, problem.spreads)
    if not _WELL_CONDITIONED < least < math.inf:
        return None
    if _may_separate(problem, unpenalised, dual, length / least):
        return None
    return Matching(unpenalised, subgradient, 0.5 * length * length / least)


def _least_eigenvalue(origin: Expansion, entries: Indices, spreads: Array) -> float:
    """Of the Hessian on these entries, in units of the columns' spreads. 0 if it is not known."""
    if origin.stride > 1:
        return 0.0
    places = origin.entries.searchsorted(entries)
    if len(entries) == 1:
        return float(origin.hessian[places[0], places[0]] / spreads[entries[0]] ** 2)
    block = origin.hessian[places[:, None], places] / spreads[entries] / spreads[entries, None]
    return float(np.linalg.eigvalsh(block)[0]) if np.isfinite(block).all() else 0.0


def _may_separate(problem: Problem, entries: Indices, dual: DualPoint, step_left: float) -> bool:
    """No direction separates the classes if a whole Newton step leaves every row half its slope.

    `step_left` bounds the length of what the step still lacks, in units of the columns' spreads.
    """
    only_intercepts = entries[0] >= len(problem.features)
    if only_intercepts or not any(loss.recedes for loss in problem.data.losses):
        return False
    longest_row = math.sqrt(len(entries) * problem.data.rows / problem.total_curvature)
    return dual.halved or not step_left * longest_row < _NEGLIGIBLE_MARGIN
