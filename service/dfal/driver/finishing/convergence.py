"""The nodes' rounds, with the certificate that checks them and the finish of a hard fit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfal.driver.finishing.finisher import Finisher
from dfal.driver.outcome import Outcome
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.steepness import refuse_if_withheld
from dfal.driver.proof.certificate import Certificate
from dfal.driver.proof.verdict import Verdict
from dfal.driver.proof.verification import verified
from dfal.driver.rounds.controller import MethodController
from dfal.driver.rounds.loop import WarmStart, iterate
from dfal.driver.session import Session
from dfal_workers.protocol.loss import RefuseIfTooSteep


def converge(
    session: Session,
    controller: MethodController,
    outcome: Outcome,
    save: Callable[[], None],
    warm_start: WarmStart | None = None,
    tolerance: float | None = None,
) -> None:
    """Solve the controller's problem with the terms that are in force."""
    problem = controller.problem
    judge = Certificate(problem, tolerance or session.spec.solver.tolerance, session.interrupted)
    outcome.consider(empty := _empty_model(problem))
    if empty.objective == 0:
        # No objective is lower, and any round would only lead away from it.
        exact = replace(empty, gap=0.0, distance=0.0, excess=0.0)
        outcome.record(verified(problem, exact, judge.tolerance))
        outcome.status = "converged"
        outcome.violation = 0.0
        return
    iterate(session, controller, Finisher(session, problem, judge), outcome, save, warm_start)
    if outcome.status in ("stalled", "diverged") and problem.spec.names_tables:
        problem.network.total(RefuseIfTooSteep())
    elif outcome.status != "cancelled" and outcome.verdict is not None:
        refuse_if_withheld(problem.network, outcome.verdict.objective)


def _empty_model(problem: Problem) -> Verdict:
    """No result may be worse than this model, if it meets the constraints."""
    start = problem.start
    penalty = problem.penalty
    violation, _ = penalty.violation(start, np.ones(problem.size))
    inside = (start == penalty.core.inside_bounds(start)).all() and not violation
    objective = problem.start_loss + penalty.value(start) if inside else math.inf
    return Verdict(start, objective, None, math.inf)
