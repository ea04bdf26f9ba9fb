"""A regularization path, and cross-validation over it."""

from dfal.driver.certificate import Certificate
from dfal.driver.controllers import start_controller
from dfal.driver.controllers.base import MethodController
from dfal.driver.feasibility import can_be_met
from dfal.driver.loop import CheckSchedule, Outcome, WarmStart, iterate
from dfal.driver.path_grid import choose_weights
from dfal.driver.path_record import PathRecord
from dfal.driver.problem import Problem
from dfal.driver.reporting import Findings
from dfal.driver.session import AbandonedError, Session, finite
from dfal.result import PathPoint
from dfal_workers.arrays import Array
from dfal_workers.errors import InputError
from dfal_workers.tasks import checking
from dfal_workers.tasks.preparing import Fold


def fit_path(session: Session, problem: Problem, findings: Findings) -> None:
    if not can_be_met(problem.size, problem.all_terms()):
        findings.outcome.status = "infeasible"
        return
    folds, names = _folds(problem), problem.network.graph.names
    unit = float(getattr(session.spec.penalties[0], "weight"))  # noqa: B009
    controller = findings.controller = start_controller(problem)
    if session.checkpoint is None:
        weights, null = choose_weights(session, controller, unit)
        record = PathRecord.empty(weights, len(folds), len(names))
    else:
        record, null = PathRecord.restore(session.checkpoint), None
    try:
        for sweep in range(record.done // len(record.weights), len(folds) + 1):
            if sweep:
                part = Problem(problem.spec, problem.network, problem.data, folds[sweep - 1])
                memory, controller = controller.memory(), start_controller(part)
                controller.remember(memory)
            _sweep(session, controller, record, unit, None if sweep else null)
    finally:
        _publish(session, record, findings, names)


def _folds(problem: Problem) -> list[Fold]:
    settings, sites = problem.spec.cross_validation, problem.network.graph.size
    if settings is None:
        return []
    if settings.folds == "sites":
        if sites < 2:
            raise InputError("cross_validation.folds: leaving one site out needs two sites")
        return [Fold(site, None, None) for site in range(sites)]
    if settings.folds > problem.data.rows:
        raise InputError(f"cross_validation.folds: there are only {problem.data.rows} rows")
    seed = problem.spec.solver.seed if settings.shuffle else None
    return [Fold(index, settings.folds, seed) for index in range(settings.folds)]


def _sweep(
    session: Session,
    controller: MethodController,
    record: PathRecord,
    unit: float,
    null: Array | None,
) -> None:
    """Sweep 0 fits all rows, and each later one leaves a fold out."""
    problem, network, weights = controller.problem, controller.network, record.weights
    sweep, first = divmod(record.done, len(weights))
    schedule = CheckSchedule()

    def save() -> None:
        session.save(network, *record.stored())

    for k in range(first, len(weights)):
        fold = f"fold {sweep} of {len(record.by_fold)}, " if sweep else ""
        session.stage = f"{fold}weight {k + 1} of {len(weights)}"
        problem.set_shared_terms(problem.shared_terms, weights[k] / unit)
        warm_start = None
        if k == first and null is None:
            controller.begin()
        else:
            # Between changes of its support, a lasso's solution is linear in the weight.
            known = k > first + 1
            ahead = known and (weights[k] - weights[k - 1]) / (weights[k - 1] - weights[k - 2])
            report = controller.continue_path(min(float(ahead), 2.0))
            if k == first and null is not None:
                report = controller.report_on(null)
            warm_start = WarmStart(report, schedule)
        outcome, judge = Outcome(), Certificate(problem, session.spec.solver.tolerance)
        iterate(session, controller, judge, outcome, save, warm_start)
        check = outcome.usable_check()
        if check is None or outcome.status not in ("converged", "max_rounds"):
            raise AbandonedError(outcome.status)
        if sweep:
            for site, score in network.total(checking.held_out_loss, check.model).each.items():
                record.by_site[site, k] += score
                record.by_fold[sweep - 1, k] += score
        else:
            coefficients, intercept = problem.in_user_units(check.model)
            point = PathPoint(
                weight=weights[k],
                status=outcome.status,
                coefficients=coefficients.tolist(),
                intercept=intercept,
                objective=finite(check.objective),
                gap=finite(check.gap),
                rounds=outcome.rounds,
            )
            record.points.append(point)
            record.violations.append(finite(outcome.violation))
        record.done += 1
        if outcome.status != "converged":
            record.status = outcome.status
        session.stop_if_asked()
        if session.checkpoint_is_due(network):
            save()


def _publish(session: Session, record: PathRecord, findings: Findings, names: list[str]) -> None:
    """The result's model is the chosen weight's, or without cross-validation the last one's."""
    findings.outcome.status, findings.extra = record.status, {"path": record.points}
    if not record.points:
        return
    chosen, settings = len(record.points) - 1, session.spec.cross_validation
    if settings is not None and record.done == (len(record.by_fold) + 1) * len(record.weights):
        validation = findings.extra["validation"] = record.validation(names)
        weight = validation.best_weight if settings.select == "best" else validation.one_se_weight
        chosen = record.weights.index(weight)
        if validation.best_weight == record.weights[-1] and len(record.weights) > 1:
            findings.warnings = ["the best weight is the path's smallest: try a lower min_ratio"]
    point = record.points[chosen]
    findings.extra |= point.model_dump(exclude={"status", "rounds"})
    findings.extra["consensus_violation"] = record.violations[chosen]
