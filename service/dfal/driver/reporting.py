"""From what a run found to its `Result`."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from dfal.driver import explanations
from dfal.driver.choices import choose_method
from dfal.driver.controllers.base import Controller
from dfal.driver.outcome import Outcome
from dfal.driver.problem import Problem
from dfal.driver.session import Session, finite
from dfal.result import Result


@dataclass
class Findings:
    """Filled in as the run goes, so that a run cut short still reports what it has."""

    outcome: Outcome = field(default_factory=Outcome)
    problem: Problem | None = None
    controller: Controller | None = None
    warnings: list[str] = field(default_factory=list)
    extra: dict[str, Any] = field(default_factory=dict)
    """Keys of the result that a path or a coupled problem sets for itself."""


def build_result(session: Session, findings: Findings) -> Result:
    outcome, problem, method = findings.outcome, findings.problem, choose_method(session.spec)
    check = outcome.usable_check()
    keys: dict[str, Any] = asdict(session.counters) | {
        "status": outcome.status,
        "method": method,
        "features": [],
        "coefficients": [],
        "intercept": 0.0,
        "objective": None if check is None else finite(check.objective),
        "gap": None if check is None else finite(check.gap),
        "constraint_violation": None if check is None else finite(check.constraint_violation),
        "consensus_violation": finite(outcome.violation),
        "updates": session.counters.updates if method in ("afal", "afal-rbcd") else None,
        "warnings": [*findings.warnings, *_status_warnings(session, outcome)],
    }
    if problem is not None:
        model = np.zeros(problem.size) if check is None else check.model
        coefficients, keys["intercept"] = problem.in_user_units(model)
        keys |= {"features": problem.features, "coefficients": coefficients.tolist()}
        keys |= {"encoding": _encoding(problem), "choices": _choices(problem, findings.controller)}
        keys["warnings"] = [*problem.data.schema.warnings, *problem.warnings, *keys["warnings"]]
        if session.newton_rounds:
            keys["choices"]["newton_rounds"] = session.newton_rounds
    return Result(**(keys | findings.extra), seconds=session.seconds)


def _status_warnings(session: Session, outcome: Outcome) -> list[str]:
    if outcome.status == "max_rounds":
        solver = session.spec.solver
        default = solver.method == "auto" and solver.preset == "tuned"
        other = "" if default else ", or use the default method and preset"
        return [f"not converged after {solver.max_rounds} rounds: raise solver.max_rounds{other}"]
    if outcome.status == "infeasible":
        return ["no model meets all the constraints"]
    if outcome.status == "diverged":
        return [explanations.DIVERGED]
    return []


def _encoding(problem: Problem) -> dict[str, Any]:
    spec = problem.spec
    stated = [node.loss or spec.loss for node in spec.nodes if node.has_rows] or [spec.loss]
    names = [getattr(loss, "type", "custom") for loss in stated]
    return {
        "schema": problem.data.schema.to_json(),
        "loss": "custom" if "custom" in names else names[0],
        "binary": problem.binary,
    }


def _choices(problem: Problem, controller: Controller | None) -> dict[str, str | int | float]:
    choices, graph = problem.choices, problem.network.graph
    plain = "diagonal" if choices.tuned else "identity"
    learnt = {} if controller is None else controller.memory()
    return {
        **learnt,
        "preset": problem.spec.solver.preset,
        "local_step": choices.step,
        "metric": "covariance" if choices.covariance else plain,
        "actors": len(problem.network.groups),
        "edge_weights": "equal" if (graph.weights == 1).all() else "tuned",
        "spectral_gap": graph.normalised_spectrum[0],
    }
