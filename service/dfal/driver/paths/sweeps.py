"""One sweep down a path's weights, by the nodes' rounds."""

import numpy as np

from dfal.driver.finishing.convergence import converge
from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Check
from dfal.driver.outcome import Outcome
from dfal.driver.paths.curve import GrowingCurve
from dfal.driver.paths.record import PathRecord
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.steepness import refuse_if_withheld
from dfal.driver.rounds.check_schedule import CheckSchedule
from dfal.driver.rounds.controller import MethodController
from dfal.driver.rounds.loop import WarmStart
from dfal.driver.session import AbandonedError, Session
from dfal_workers.arrays import Array


def sweep_by_rounds(
    session: Session,
    controller: MethodController,
    record: PathRecord,
    sweep: int,
    null: Array | None,
) -> None:
    """Solve its open weights one after another. Sweep 0 is the refit, and the others are folds."""
    problem = controller.problem
    network = controller.network
    schedule = CheckSchedule()
    last = null
    behind = list[float]()
    curve = GrowingCurve(session, record)

    def save() -> None:
        session.save(network, *record.stored())

    for k in np.flatnonzero(~record.solved[sweep]).tolist():
        fold = f"fold {sweep} of {len(record.by_fold)}, " if sweep else ""
        weight = record.weights[k]
        session.stage = f"{fold}weight {k + 1} of {len(record.weights)}"
        controller.set_shared_terms(problem.terms_at(weight))
        warm_start = None
        if last is None:
            controller.begin(problem.start)
        else:
            # Between changes of its support, a lasso's solution is linear in the weight.
            ahead = len(behind) > 1 and (weight - behind[-1]) / (behind[-1] - behind[-2])
            report = controller.continue_path(min(float(ahead), 2.0))
            if not behind or session.needs_newton:
                report = controller.report_on(last)
            warm_start = WarmStart(report, schedule)
        outcome = Outcome()
        converge(session, controller, outcome, save, warm_start)
        last = record_fit(session, problem, record, sweep, k, outcome)
        behind = [*behind[-1:], weight]
        curve.show()
        if (status := session.stop_status()) is not None:
            raise AbandonedError(status)
        if session.checkpoint_is_due(network):
            save()
    session.show(network, outcome.verdict, outcome.violation, now=True)


def record_fit(
    session: Session, problem: Problem, record: PathRecord, sweep: int, k: int, outcome: Outcome
) -> Array:
    """At the k-th weight. Gives its model, or ends the path if it has none that will do."""
    network = problem.network
    record.note(outcome, _place(session, network.graph.names, sweep, record.weights[k]))
    verdict = outcome.usable_verdict()
    if verdict is None or outcome.status not in ("converged", "max_rounds", "stalled"):
        raise AbandonedError(outcome.status)
    if sweep:
        scored = PooledLoss(problem).ask(Check(verdict.model, score_held_out=True))
        refuse_if_withheld(network, scored.loss)
        record.add_scores(sweep, k, scored, verdict.model, problem.layout)
    else:
        record.add_point(k, outcome, problem)
    session.reach(float(record.solved.mean()))
    return verdict.model


def _place(session: Session, names: list[str], sweep: int, weight: float) -> str:
    settings = session.spec.cross_validation
    place = f"at the weight {weight:.4g}"
    if not sweep or settings is None:
        return place
    part = f"node '{names[sweep - 1]}'" if settings.folds == "sites" else f"fold {sweep}"
    return f"{place}, without the rows of {part}"
