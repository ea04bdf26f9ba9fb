"""When to hand a fit that the rounds cannot settle to Newton's method."""

from dataclasses import replace

import numpy as np

from dfal.driver.finishing.diagnosis import diagnose
from dfal.driver.finishing.newton_finish import NewtonFinish
from dfal.driver.finishing.separation import find_separation
from dfal.driver.outcome import Outcome
from dfal.driver.problem.definition import Problem
from dfal.driver.proof.certificate import Certificate
from dfal.driver.proof.hessian import LARGEST_FACTOR
from dfal.driver.proof.verdict import Verdict
from dfal.driver.proof.verification import verified
from dfal.driver.rounds.trend import Supervisor
from dfal.driver.session import Session
from dfal.result import Status

_SEPARATION_AFTER = 50
"""Rounds. Most fits have converged by then, and near an optimum the test takes one step."""


class Finisher(Supervisor):
    def __init__(self, session: Session, problem: Problem, judge: Certificate) -> None:
        super().__init__(judge)
        self._session = session
        self._problem = problem
        self._judge = judge
        self._retry_at = 0
        self._nearest: Verdict | None = None
        """Of all that Newton's method has had checked, the one that came nearest to a proof."""
        self._may_be_separable = True

    def review(self, outcome: Outcome) -> Status | None:
        status = super().review(outcome)
        due = outcome.rounds >= self._retry_at and self._needs_newton(outcome)
        if (due or outcome.rounds >= _SEPARATION_AFTER) and self.finds_separation(outcome):
            return "no_optimum"
        if not due:
            return status
        finish = NewtonFinish(self._session, self._problem, self._judge, outcome, self._nearest)
        ending = finish.run()
        self._nearest = finish.nearest
        self._session.needs_newton = ending is not None
        self._retry_at = 2 * outcome.rounds + 10
        return ending or status

    def conclude(self, outcome: Outcome) -> None:
        verdict = outcome.usable_verdict()
        nearest = self._nearest
        unsettled = outcome.status not in ("converged", "no_optimum")
        if unsettled and verdict and nearest and nearest.distance < verdict.distance:
            outcome.verdict = nearest
            outcome.violation = 0.0
        if outcome.status in ("converged", "stalled", "max_rounds") and self.finds_separation(
            outcome
        ):
            outcome.status = "no_optimum"
        if (verdict := outcome.usable_verdict()) is None:
            return
        incomplete = self._problem.data.shape.sites and verdict.site_intercepts is None
        if incomplete or verdict is not outcome.verdict:
            verdict = verified(self._problem, verdict, self._judge.tolerance)
        if outcome.status == "stalled" and verdict.obstacle is None:
            verdict = replace(verdict, obstacle=diagnose(self._problem, verdict.model))
        outcome.verdict = verdict
        outcome.best = None

    def _needs_newton(self, outcome: Outcome) -> bool:
        problem = self._problem
        verdict = outcome.usable_verdict()
        if verdict is None or not problem.choices.method.finished_by_newton:
            return False
        # The rest of the way down to rounding is slow going for any first-order method.
        if problem.fits_exactly(verdict.objective) or self.trend.frozen():
            return True
        slow = problem.choices.tuned and self.trend.slow(problem.choices.method.newton_after)
        # Only Newton's method finds the dual point that proves a kinked loss optimal.
        slow |= problem.kinked and self.trend.levelled()
        small = np.count_nonzero(verdict.model) <= LARGEST_FACTOR
        return bool(small and (slow or self._session.needs_newton))

    def finds_separation(self, outcome: Outcome) -> bool:
        """It looks only once."""
        if not self._may_be_separable or (verdict := outcome.usable_verdict()) is None:
            return False
        self._may_be_separable = False
        if reason := find_separation(self._problem, verdict.model, self._session.interrupted):
            outcome.blame(reason)
        return reason is not None
