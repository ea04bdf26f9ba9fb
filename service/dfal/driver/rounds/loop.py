"""The one loop: limits, cancellation, the non-finite check, checks and progress."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfal.driver.outcome import Outcome
from dfal.driver.proof.verdict import Verdict
from dfal.driver.rounds.check_schedule import CheckSchedule, RegularChecks
from dfal.driver.rounds.controller import Controller
from dfal.driver.rounds.trend import Supervisor
from dfal.driver.session import Session
from dfal.result import Status
from dfal_workers.protocol.rounds import Position


class WarmStart(NamedTuple):
    report: Position
    """On the iterates before any round, which may be good enough already."""
    schedule: CheckSchedule


def iterate(
    session: Session,
    controller: Controller,
    supervisor: Supervisor,
    outcome: Outcome,
    save: Callable[[], None],
    warm_start: WarmStart | None = None,
) -> None:
    """Run rounds and checks until the fit ends, and leave the result in `outcome`."""
    session.solving = True
    _Loop(session, controller, supervisor, outcome, warm_start).run(save)
    session.solving = False


class _Loop:
    def __init__(
        self,
        session: Session,
        controller: Controller,
        supervisor: Supervisor,
        outcome: Outcome,
        warm_start: WarmStart | None,
    ) -> None:
        self._session = session
        self._solver = session.spec.solver
        self._controller = controller
        self._supervisor = supervisor
        self._outcome = outcome
        self._warm_start = warm_start
        self._schedule = CheckSchedule() if warm_start is None else warm_start.schedule
        if self._solver.check_every is not None:
            self._schedule = RegularChecks(self._solver.check_every)
        self._first_round = session.counters.rounds - outcome.rounds
        self._reviewed: Verdict | None = None
        self._overlapping: Callable[[], Verdict] | None = None
        """Completes a check that was left to run beside the next rounds."""

    def run(self, save: Callable[[], None]) -> None:
        session = self._session
        outcome = self._outcome
        network = self._controller.network
        reference = self._solver.reference_objective
        status: Status | None = None
        if self._warm_start is not None:
            self._schedule.restart()
            report = self._warm_start.report
            outcome.violation = report.violation
            status = self._complete(self._supervisor.judge.start(report)) or self._review()
        while status is None:
            wait = self._controller.advance(self._budget())
            if self._overlapping is not None:
                # The hosts are busy with the next rounds while the driver does its half.
                status = self._complete(self._overlapping)
                self._overlapping = None
            report = wait()
            outcome.rounds = session.counters.rounds - self._first_round
            outcome.violation = report.violation
            if not np.isfinite(report.estimates).all():
                outcome.status = "diverged"
                self._controller.stop()
                return
            if reference is not None and _meets_reference(report, reference, session):
                status = "converged"
            status = status or self._limit_reached() or self._review()
            if status is not None:
                break
            if reference is None or self._solver.check_every:
                status = self._check_if_due(report)
            session.show(network, outcome.verdict, outcome.violation, now=False)
            if status is None and session.checkpoint_is_due(network):
                save()
        self._controller.stop()
        self._end(report, status)

    def _budget(self) -> int:
        """The rounds up to the limit, or up to a check that may succeed."""
        budget = self._solver.max_rounds - self._outcome.rounds
        until_check = self._schedule.next_round - self._outcome.rounds
        if self._schedule.may_succeed and (until_check > 0 or self._controller.lead):
            budget = min(budget, max(until_check, self._controller.rounds_per_iteration))
        return max(budget, 1)

    def _check_if_due(self, report: Position) -> Status | None:
        reported_at = self._outcome.rounds - self._controller.lead
        if not self._schedule.is_due(reported_at, self._controller.residual):
            return None
        self._schedule.start_check(reported_at, self._controller.residual)
        finish = self._supervisor.judge.start(report)
        if self._solver.reference_objective is not None:
            self._complete(finish)  # For the trace alone, as the paper's rule ends this fit.
            return None
        if self._schedule.may_succeed:
            return self._complete(finish) or self._review()
        self._overlapping = finish
        return None

    def _complete(self, finish: Callable[[], Verdict]) -> Status | None:
        verdict = finish()
        self._outcome.record(verdict)
        self._schedule.record(verdict.distance)
        self._session.show(self._controller.network, verdict, self._outcome.violation, now=True)
        return verdict.ending or ("converged" if verdict.distance <= 1 else None)

    def _review(self) -> Status | None:
        """Show the supervisor each verdict once. It may spend rounds."""
        if self._outcome.verdict is self._reviewed or self._overlapping is not None:
            return None
        self._reviewed = self._outcome.verdict
        return self._supervisor.review(self._outcome) or self._limit_reached()

    def _limit_reached(self) -> Status | None:
        after_next = self._outcome.rounds + self._controller.rounds_per_iteration
        spent = after_next > self._solver.max_rounds
        return self._session.stop_status() or ("max_rounds" if spent else None)

    def _end(self, report: Position, status: Status) -> None:
        """A fit that no verdict has ended gets a last check."""
        outcome = self._outcome
        judge = self._supervisor.judge
        outcome.status = status
        if self._solver.reference_objective is not None:
            self._complete(judge.start(report, final=True))
            return
        if status in ("max_rounds", "time_limit", "cancelled"):
            ending = self._complete(judge.start(report, final=True))
            assert outcome.verdict is not None
            # A stop request cuts an estimate's sums short.
            trusted = status == "max_rounds" or outcome.verdict.gap is not None
            if ending is not None and status != "cancelled" and trusted:
                outcome.status = ending
        self._supervisor.conclude(outcome)


def _meets_reference(report: Position, reference: float, session: Session) -> bool:
    """The paper's stopping rule."""
    solver = session.spec.solver
    close = report.cost is not None and abs(report.cost - reference) < solver.tolerance * reference
    return bool(close and report.violation < solver.consensus_tolerance)
