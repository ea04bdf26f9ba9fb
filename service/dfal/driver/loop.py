"""The one loop: limits, cancellation, the non-finite check, checks and progress."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfal.driver.check import Check, Judge
from dfal.driver.controllers.base import Controller
from dfal.driver.session import Session
from dfal.result import Status
from dfal_workers.tally import Tally


@dataclass
class Outcome:
    """Where a fit stands. The loop keeps it current, so that an abandoned wait loses nothing."""

    status: Status = "max_rounds"
    check: Check | None = None
    violation: float = math.nan
    rounds: int = 0

    def usable_check(self) -> Check | None:
        if self.check is None or self.status == "infeasible":
            return None
        return self.check if np.isfinite(self.check.model).all() else None


class CheckSchedule:
    """Checks cost passes over the rows, so aim them at the round where one will succeed."""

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
    outcome: Outcome,
    save: Callable[[], None],
    warm_start: WarmStart | None = None,
) -> None:
    solver, network = session.spec.solver, controller.network
    first_round = session.counters.rounds - outcome.rounds
    schedule = CheckSchedule() if warm_start is None else warm_start.schedule
    report, checked = None, 0
    reference = solver.reference_objective
    overlapping: Callable[[], Check] | None = None

    def conclude(finish: Callable[[], Check]) -> Status | None:
        check = outcome.check = finish()
        schedule.record(checked, check.distance)
        session.show(network, check, outcome.violation, now=True)
        return "infeasible" if check.infeasible else "converged" if check.distance <= 1 else None

    session.solving = True
    status: Status | None = None
    if warm_start is not None:
        schedule.restart()
        report, outcome.violation = warm_start.report, warm_start.report.peaks["violation"]
        status = conclude(judge.start(report))
    while status is None:
        budget = solver.max_rounds - outcome.rounds
        if schedule.hopeful and schedule.next_round > outcome.rounds:
            budget = min(budget, schedule.next_round - outcome.rounds)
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
        spent = outcome.rounds + controller.rounds_per_iteration > solver.max_rounds
        out_of_rounds: Status | None = "max_rounds" if spent else None
        if status is None and (status := session.stop_status() or out_of_rounds):
            break
        if status is None and reference is None and outcome.rounds >= schedule.next_round:
            checked, finish = outcome.rounds, judge.start(report)
            if schedule.hopeful:
                status = conclude(finish)
            else:
                overlapping = finish
        session.show(network, outcome.check, outcome.violation, now=False)
        if status is None and session.checkpoint_is_due(network):
            save()
    controller.stop()

    if report is not None and status is not None:
        outcome.status = status
        if reference is not None or status not in ("converged", "infeasible"):
            verdict = conclude(judge.start(report, final=True))
            if verdict is not None and reference is None and status != "cancelled":
                outcome.status = verdict
    session.solving = False


def _meets_reference(report: Tally, reference: float, session: Session) -> bool:
    """The paper's stopping rule."""
    solver = session.spec.solver
    close = abs(report.sums["cost"] - reference) < solver.tolerance * reference
    return bool(close and report.peaks["violation"] < solver.consensus_tolerance)
