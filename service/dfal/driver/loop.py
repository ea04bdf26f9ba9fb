"""The one loop: limits, cancellation, the non-finite check, checks and progress."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfal.driver.check import Check, Judge
from dfal.driver.controllers.base import Controller
from dfal.driver.outcome import Outcome
from dfal.driver.session import Session
from dfal.driver.trend import Supervisor
from dfal.result import Status
from dfal_workers.tally import Tally


class CheckSchedule:
    """Checks cost passes over the rows, so aim them at the round where one will succeed."""

    hopeful = True
    """Whether the next check may succeed. If not, it overlaps with the next rounds."""

    def __init__(self) -> None:
        self._rate = 0.0
        self.restart()

    def restart(self) -> None:
        """For the next fit of a path, which will converge about as fast."""
        self.next_round, self.hopeful = 0, True
        self._last: tuple[int, float] | None = None

    def record(self, rounds: int, distance: float) -> None:
        if self._last is not None and rounds > self._last[0] and 0 < distance < math.inf:
            rate = math.log(self._last[1] / distance) / (rounds - self._last[0])
            self._rate = min(rate, 2.0) if rate > 0 else 0.0
        wait = max(0.3 * rounds, 12.0 if self._rate else 8.0)
        needed = math.log(max(distance, 1.0)) / self._rate if self._rate else math.inf
        if distance < 30:
            needed = min(needed, max(0.1 * rounds, 4.0))
        self.hopeful = needed < 2 * wait or distance < 1e3
        self.next_round = rounds + math.ceil(min(wait, max(needed, 0.03 * rounds, 2.0)))
        self._last = rounds, distance


class WarmStart(NamedTuple):
    report: Tally
    """On the iterates before any round, which may be good enough already."""
    schedule: CheckSchedule


def iterate(
    session: Session,
    controller: Controller,
    judge: Judge,
    supervisor: Supervisor,
    outcome: Outcome,
    save: Callable[[], None],
    warm_start: WarmStart | None = None,
) -> None:
    solver, network = session.spec.solver, controller.network
    first_round = session.counters.rounds - outcome.rounds
    schedule = CheckSchedule() if warm_start is None else warm_start.schedule
    report, checked, reviewed = None, 0, None
    reference = solver.reference_objective
    overlapping: Callable[[], Check] | None = None

    def conclude(finish: Callable[[], Check]) -> Status | None:
        check = outcome.check = finish()
        schedule.record(checked, check.distance)
        session.show(network, check, outcome.violation, now=True)
        return check.ending or ("converged" if check.distance <= 1 else None)

    def review() -> Status | None:
        nonlocal reviewed
        if outcome.check is reviewed or overlapping is not None:
            return None
        reviewed = outcome.check
        return supervisor.review(outcome) or limit_reached()  # A review may spend rounds.

    def limit_reached() -> Status | None:
        spent = outcome.rounds + controller.rounds_per_iteration > solver.max_rounds
        return session.stop_status() or ("max_rounds" if spent else None)

    session.solving = True
    status: Status | None = None
    if warm_start is not None:
        schedule.restart()
        report, outcome.violation = warm_start.report, warm_start.report.peaks["violation"]
        status = conclude(judge.start(report)) or review()
    while status is None:
        budget = solver.max_rounds - outcome.rounds
        if schedule.hopeful and schedule.next_round > outcome.rounds:
            until_check = schedule.next_round - outcome.rounds
            budget = min(budget, max(until_check, controller.rounds_per_iteration))
        wait = controller.advance(max(budget, 1))
        if overlapping is not None:
            # The hosts are busy with the next rounds while the driver does its half.
            status, overlapping = conclude(overlapping), None
        report = wait()
        outcome.rounds = session.counters.rounds - first_round
        outcome.violation = report.peaks["violation"]
        if not np.isfinite(report.sums["estimates"]).all():
            outcome.status, report = "diverged", None
            break
        if reference is not None and _meets_reference(report, reference, session):
            status = "converged"
        if status := status or limit_reached() or review():
            break
        if reference is None and outcome.rounds >= schedule.next_round:
            checked, finish = outcome.rounds, judge.start(report)
            if schedule.hopeful:
                status = conclude(finish) or review()
            else:
                overlapping = finish
        session.show(network, outcome.check, outcome.violation, now=False)
        if status is None and session.checkpoint_is_due(network):
            save()
    controller.stop()

    if report is not None and status is not None:
        outcome.status = status
        if reference is not None or status in ("max_rounds", "time_limit", "cancelled"):
            verdict = conclude(judge.start(report, final=True))
            assert outcome.check is not None
            # A stop request cuts an estimate's sums short.
            trusted = status == "max_rounds" or outcome.check.gap is not None
            if verdict is not None and reference is None and status != "cancelled" and trusted:
                outcome.status = verdict
        if reference is None:
            supervisor.conclude(outcome)
    session.solving = False


def _meets_reference(report: Tally, reference: float, session: Session) -> bool:
    """The paper's stopping rule."""
    solver = session.spec.solver
    close = abs(report.sums["cost"] - reference) < solver.tolerance * reference
    return bool(close and report.peaks["violation"] < solver.consensus_tolerance)
