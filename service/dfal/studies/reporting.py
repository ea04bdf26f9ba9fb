"""From what a run found to its `Result`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dfal.advice import worded
from dfal.driver import explanations
from dfal.driver.findings import Answer, Findings
from dfal.driver.outcome import Outcome
from dfal.driver.problem.choices import choose_method
from dfal.driver.problem.definition import PooledData, Problem
from dfal.driver.rounds.controller import Controller
from dfal.driver.session import Session, finite
from dfal.result import Result, SiteFlow, StatedModel
from dfal.studies.statistics.estimability import absorbed_features, absorbed_warnings
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.targets.two_classes import TwoClasses
from dfal_workers.errors import option
from dfal_workers.methods.definitions import method_named
from dfal_workers.model.contracts import Penalty
from dfal_workers.model.own_code import OwnLoss


def build_result(session: Session, findings: Findings) -> Result:
    problem = findings.problem
    path = findings.path
    method = choose_method(session.spec) if problem is None else problem.choices.name
    answer = (path and path.answer) or _answer(findings)
    counters = session.counters
    warnings = [*problem.data.schema.warnings, *problem.columns.warnings()] if problem else []
    warnings += absorbed_warnings(problem) if problem else []
    warnings += [*findings.warnings, *_status_warnings(session, findings.outcome)]
    return Result(
        format=2 if answer.class_coefficients or answer.site_intercepts else 1,
        status=findings.outcome.status,
        method=method,
        features=[] if problem is None else problem.data.shape.features,
        **answer._asdict(),
        rounds=counters.rounds,
        outer_iterations=counters.outer_iterations,
        messages=counters.messages,
        bytes=counters.bytes,
        sums=counters.sums,
        seconds=session.seconds,
        warnings=[*worded(warnings), *findings.graph_warnings],
        updates=counters.updates if method_named(method).asynchronous else None,
        node_coefficients=findings.node_coefficients,
        choices={} if problem is None else _choices(session, problem, findings.controller),
        encoding=None if problem is None else _encoding(problem.data),
        path=None if path is None else path.points,
        validation=None if path is None else path.validation,
        site_rows=None if problem is None else problem.data.site_rows,
        site_flow=None if problem is None else site_flow(problem.data),
        site_classes=None if problem is None else problem.data.site_classes,
        events=None if problem is None else problem.data.events or None,
        metrics=findings.quality.overall,
        site_metrics=findings.quality.by_site,
        inference=findings.inference,
        stated=None if problem is None else _stated(problem, answer.weight),
        spreads=None if problem is None else _spreads(problem),
        inestimable=[*absorbed_features(problem), *findings.collinear] if problem else [],
        mean_predictor=None if problem is None else _mean_predictor(problem, answer),
        site_comparison=findings.site_comparison,
        baseline=findings.baseline,
    )


def study_facts(session: Session, warnings: Iterable[str] = ()) -> dict[str, Any]:
    """The costs and warnings, under the keys of a `StudyResult`."""
    counters = session.counters
    return {
        "warnings": worded(warnings),
        "sums": counters.sums,
        "messages": counters.messages,
        "bytes": counters.bytes,
        "seconds": session.seconds,
    }


def _stated(problem: Problem, path_weight: float | None) -> StatedModel:
    spec = problem.spec
    loss = problem.data.losses[0]
    factor = 1.0 if path_weight is None else path_weight / spec.penalties[0].weight
    own = [getattr(each, "type", OwnLoss.name) for node in spec.nodes for each in node.penalties]
    sections = [node.data for node in spec.nodes if node.has_rows] or [spec.data]
    shared = spec.data.positive if spec.data else None
    positive = [value for data in sections if data for value in data.positive or shared or ()]
    shared_weights = spec.data.weights if spec.data else None
    weights = [
        (data.weights or shared_weights) if data.w is None else "w" for data in sections if data
    ]
    shared_where = spec.data.where if spec.data else None
    conditions = [data.where or shared_where for data in sections if data]
    validation = spec.cross_validation
    return StatedModel(
        loss_parameters={key: value for key, value in vars(loss).items() if type(value) is float},
        penalties=[
            (OwnLoss.name, None) if isinstance(each, Penalty) else (each.type, each.weight * factor)
            for each in spec.penalties
        ],
        node_penalties=list(dict.fromkeys(own)),
        constraints=len(spec.constraints) + sum(len(node.constraints) for node in spec.nodes),
        standardize=spec.standardize,
        positive=list(dict.fromkeys(map(label_text, positive))),
        shared_baseline=spec.baseline == "shared",
        weights=list(dict.fromkeys(filter(None, weights))),
        where=list(dict.fromkeys(filter(None, conditions))),
        folds_by_site=validation is not None and validation.folds == "sites" and not validation.by,
        folds_by=validation.by if validation else None,
    )


def site_flow(data: PooledData) -> dict[str, SiteFlow] | None:
    flows = data.site_flow.items()
    return {
        node: SiteFlow(**vars(each), fitted=data.site_rows[node]) for node, each in flows
    } or None


def _spreads(problem: Problem) -> list[float]:
    return list(problem.columns.features.spread[: len(problem.data.shape.features)].tolist())


def _mean_predictor(problem: Problem, answer: Answer) -> float | None:
    if not problem.data.losses[0].target.own_baseline:
        return None
    return finite(float(problem.columns.features.mean @ answer.coefficients))


def _answer(findings: Findings) -> Answer:
    problem = findings.problem
    verdict = findings.outcome.usable_verdict()
    described: dict[str, Any] = {"coefficients": [], "intercept": 0.0}
    if problem is not None:
        layout = problem.layout
        shape = problem.data.shape
        if shape.sites and verdict is not None and verdict.site_intercepts is None:
            verdict = None  # The run was cut off before the nodes could complete the model.
        model = layout.in_user_units(np.zeros(problem.size) if verdict is None else verdict.model)
        described = shape.described(layout, model, verdict.site_intercepts if verdict else None)
    objective, gap, violation = (
        (verdict.objective, verdict.gap, verdict.constraint_violation) if verdict else [None] * 3
    )
    return Answer(
        **described,
        objective=finite(objective),
        gap=finite(gap),
        constraint_violation=finite(violation),
        consensus_violation=finite(findings.outcome.violation),
    )


def _status_warnings(session: Session, outcome: Outcome) -> list[str]:
    if outcome.status == "max_rounds":
        solver = session.spec.solver
        default = solver.method == "auto" and solver.preset == "tuned"
        other = "" if default else ", or use the default method" + option("solver.preset", " and ")
        limit = option("solver.max_rounds")
        return [f"not converged after {solver.max_rounds} rounds: raise {limit}{other}"]
    if outcome.status == "infeasible":
        return ["no model meets all the constraints"]
    if outcome.status == "diverged":
        return [explanations.DIVERGED]
    return []


def _encoding(data: PooledData) -> dict[str, Any]:
    names = [loss.name for loss in data.losses]
    name = OwnLoss.name if OwnLoss.name in names else names[0]
    binary = isinstance(data.losses[0].target, TwoClasses)
    return {"schema": data.schema.to_json(), "loss": name, "binary": binary}


def _choices(session: Session, problem: Problem, controller: Controller | None) -> dict[str, Any]:
    choices = problem.choices
    graph = problem.network.graph
    plain = "diagonal" if choices.tuned else "identity"
    of_rounds = (
        {}
        if controller is None
        else {
            **controller.memory(),
            "local_step": "exact" if choices.exact else "gradient",
            "metric": "covariance" if choices.covariance else plain,
            "edge_weights": "equal" if (graph.weights == 1).all() else "tuned",
            "spectral_gap": graph.normalised_spectrum[0],
        }
    )
    return {
        **of_rounds,
        "preset": problem.spec.solver.preset,
        "actors": len(problem.network.groups),
        **({"handed_over": session.handed_over} if session.handed_over else {}),
        **({"newton_rounds": session.newton_rounds} if session.newton_rounds else {}),
    }
