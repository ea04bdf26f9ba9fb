"""One try at finishing a fit by Newton's method. Each of its sums counts as a round."""

import math

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Asking, Expansion, Point
from dfal.driver.newton.exact_step import ExactStep
from dfal.driver.newton.loop import NewtonStep, StoppingTest, minimise
from dfal.driver.newton.smoothing import Smoothing
from dfal.driver.outcome import Outcome
from dfal.driver.problem.definition import Problem
from dfal.driver.proof.certificate import Certificate
from dfal.driver.proof.gap import allowed_gap
from dfal.driver.proof.verdict import Verdict
from dfal.driver.session import Session
from dfal.result import Status
from dfal_workers.arrays import Array

_MOST_STEPS = 150
"""Narrowing a robust loss takes a few steps for each of up to twenty widths."""
_MOST_STEPS_WITH_A_KINK = 450
"""Each width takes more there."""
_SUMS_IN_A_STEP = 25
"""At most, with its line search, but for conjugate gradients, which stop on request."""
_SETTLED = 1e-2
"""Tolerances that a step may still gain when its end is checked."""
_FAILED_CHECKS = 3
"""Settled steps that fail the check, after which only rounding is left to blame."""
_CLOSING_IN = 0.5
"""A check whose distance has fallen by this factor is no such failure."""


class NewtonFinish(StoppingTest):
    def __init__(
        self,
        session: Session,
        problem: Problem,
        judge: Certificate,
        outcome: Outcome,
        nearest: Verdict | None,
    ) -> None:
        first = outcome.usable_verdict()
        assert first is not None
        self.nearest = nearest
        """The verdict that has come nearest to a proof, in this try or an earlier one."""
        self._session = session
        self._problem = problem
        self._judge = judge
        self._outcome = outcome
        self._loss = PooledLoss(problem)
        start = _start_from(problem, first.model)
        self._solver = ExactStep(self._loss, start, judge.tolerance, self._should_stop)
        self.latest = self._solver.start
        """The last iterate."""
        self._first_point = Point(self._solver.start)
        self._smoothing = None
        if problem.has_corner:
            self._smoothing = Smoothing(problem, self._solver.penalty, judge.tolerance)
            self._first_point = self._smoothing.first_point(self._solver.start, first.objective)
        self._counted_sums = session.counters.sums
        self._last: tuple[float | None, float] = None, math.inf
        """The width and the objective at the last step."""
        self._last_distance = 0.0
        self._failures = 0
        self._ending: Status | None = None

    def run(self) -> Status | None:
        """None leaves the fit to the nodes' rounds again."""
        if self._should_stop():
            return None
        at = self._loss.ask(self._solver.request(self._first_point))
        most_steps = _MOST_STEPS_WITH_A_KINK if self._problem.kinked else _MOST_STEPS
        self._loss.complete(minimise(self._solver, self, at, most_steps, self._smoothing))
        self._count_rounds()
        return self._ending

    def is_met(self, at: Expansion, objective: float, step: NewtonStep) -> Asking[bool]:
        yield from ()
        self._count_rounds()
        self.latest = at.z
        last_width, last_objective = self._last
        self._last = at.point.smoothing, objective
        smoothing = self._smoothing
        allowed = allowed_gap(self._problem, self._judge.tolerance, objective, at.z)
        settled = step.gain <= _SETTLED * allowed + self._problem.rounding.floor(at.z)
        stuck = at.point.smoothing == last_width and not objective < last_objective
        if smoothing is not None:
            settled &= smoothing.allows_proof(at, objective, step.gain)
            stuck &= smoothing.is_last(at, objective)
        if settled:
            self._weigh(self._examine(at.point._replace(z=step.target)))
        elif stuck:
            self._weigh(self._examine(at.point))
        else:
            unproven = Verdict(at.z, objective, None, math.inf)
            self._session.show(self._problem.network, unproven, 0.0, now=False)
        self._counted_sums = self._session.counters.sums  # Checks are no rounds, here or elsewhere.
        return self._ending is not None or self._failures >= _FAILED_CHECKS or self._should_stop()

    def _examine(self, point: Point) -> Verdict:
        if self._solver.slopes is None:
            return self._judge.examine(point)
        first = self._judge.examine_with(point, self._solver.slopes)
        if first.distance <= 1:
            return first
        second = self._judge.examine(point)
        return second if second.distance < first.distance else first

    def _weigh(self, verdict: Verdict) -> None:
        outcome = self._outcome
        outcome.consider(verdict)
        if self.nearest is None or not self.nearest.distance < verdict.distance:
            self.nearest = verdict
        if not verdict.distance < _CLOSING_IN * self._last_distance:
            self._failures += 1
        self._last_distance = verdict.distance
        explained = self._solver.solved and verdict.obstacle is not None
        hopeless = self._failures >= _FAILED_CHECKS and explained
        if verdict.distance <= 1 or verdict.ending or hopeless:
            self._ending = "converged" if verdict.distance <= 1 else "stalled"
            outcome.verdict = verdict
            outcome.violation = 0.0
            self._session.show(self._problem.network, verdict, 0.0, now=True)

    def _uncounted_sums(self) -> int:
        return self._session.counters.sums - self._counted_sums

    def _count_rounds(self) -> None:
        rounds = self._uncounted_sums()
        self._counted_sums += rounds
        self._outcome.rounds += rounds
        self._session.counters.rounds += rounds
        self._session.newton_rounds += rounds

    def is_out_of_rounds(self) -> bool:
        needed = self._outcome.rounds + self._uncounted_sums() + _SUMS_IN_A_STEP
        return needed > self._session.spec.solver.max_rounds

    def _should_stop(self) -> bool:
        return self.is_out_of_rounds() or self._session.interrupted()


def _start_from(problem: Problem, model: Array) -> Array:
    core = problem.penalty.core
    if problem.kinked and np.count_nonzero(model[core.l1 > 0]) > problem.data.rows:
        # The optimum has no more entries than rows, and shedding the rest would take longer.
        return np.where(core.l1 > 0, 0.0, model).clip(core.lower, core.upper)
    return model
