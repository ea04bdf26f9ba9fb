"""One fit of a shared model, from a cold start or a checkpoint."""

from collections.abc import Callable

from dfal.driver.certificate.duality import Certificate
from dfal.driver.finishing.finisher import Finisher
from dfal.driver.loop import WarmStart, iterate
from dfal.driver.methods import start_controller
from dfal.driver.methods.base import MethodController
from dfal.driver.outcome import Outcome
from dfal.driver.problem import Problem
from dfal.driver.reporting import Findings
from dfal.driver.session import Session
from dfal.driver.setup.feasibility import can_be_met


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
    iterate(session, controller, Finisher(session, problem, judge), outcome, save, warm_start)


def fit(session: Session, problem: Problem, findings: Findings) -> None:
    outcome, network = findings.outcome, problem.network
    if not can_be_met(problem.size, problem.terms.all):
        outcome.status = "infeasible"
        return
    controller = findings.controller = start_controller(problem)
    # Checkpoints hold the intercept of the target as given.
    shift = problem.layout.join(0.0, problem.layout.target_mean)
    if (checkpoint := session.checkpoint) is not None:
        arrays = checkpoint.arrays
        controller.resume(arrays["estimates"] - shift, arrays["prices"], checkpoint.facts["memory"])

    def save() -> None:
        estimates, prices = controller.state()
        arrays = {"estimates": estimates + shift, "prices": prices - prices.mean(axis=0)}
        session.save(network, {"memory": controller.memory()}, arrays)

    outcome.rounds = session.counters.rounds
    converge(session, controller, outcome, save)
    findings.warnings += filter(None, [outcome.explanation()])
