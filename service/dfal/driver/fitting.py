"""One fit of a shared model, from a cold start or a checkpoint."""

from dfal.driver.certificate import Certificate
from dfal.driver.controllers import start_controller
from dfal.driver.feasibility import can_be_met
from dfal.driver.loop import iterate
from dfal.driver.problem import Problem
from dfal.driver.reporting import Findings
from dfal.driver.session import Session


def fit(session: Session, problem: Problem, findings: Findings) -> None:
    outcome, network = findings.outcome, problem.network
    if not can_be_met(problem.size, problem.all_terms()):
        outcome.status = "infeasible"
        return
    controller = findings.controller = start_controller(problem)
    if (checkpoint := session.checkpoint) is not None:
        arrays = checkpoint.arrays
        controller.resume(arrays["estimates"], arrays["prices"], checkpoint.facts["memory"])

    def save() -> None:
        estimates, prices = controller.state()
        arrays = {"estimates": estimates, "prices": prices - prices.mean(axis=0)}
        session.save(network, {"memory": controller.memory()}, arrays)

    outcome.rounds = session.counters.rounds
    iterate(session, controller, Certificate(problem, session.spec.solver.tolerance), outcome, save)
