"""The last step of a proof: the model in the user's units, judged by the route of `predict`."""

import math
from dataclasses import replace

from dfal.driver import explanations
from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Check, Verification
from dfal.driver.problem.definition import Problem
from dfal.driver.proof.verdict import NOT_YET, Verdict
from dfal.result import Status
from dfal_workers.arrays import EPSILON
from dfal_workers.model.penalty_sum import PenaltySum


def verified(problem: Problem, verdict: Verdict, tolerance: float) -> Verdict:
    sums = PooledLoss(problem).ask(Check(verdict.model, verify=True)).verification
    assert sums is not None
    return with_verification(problem, problem.penalty, verdict, sums, tolerance)


def with_verification(
    problem: Problem, penalty: PenaltySum, verdict: Verdict, sums: Verification, tolerance: float
) -> Verdict:
    """The verdict with the objective of the returned coefficients, and a gap that covers it."""
    model = verdict.model
    if not math.isfinite(sums.loss):
        return Verdict(model, math.inf, None, math.inf)
    rounding = problem.rounding
    layout = problem.layout
    objective = sums.loss + penalty.value(layout.as_penalised(layout.in_user_units(model)))

    # The two objectives may differ by what rounding the predictions does to either of them.
    apart = abs(objective - verdict.objective)
    solver_error = sums.absolute_slopes * rounding.prediction_error(model)
    solver_error += 8 * EPSILON * abs(objective)
    output_error = EPSILON * sums.sensitivity
    drift = sums.drift + max(apart - solver_error - output_error, 0.0)
    # Near an optimum, a change of the predictions costs only its square.
    excess = (math.sqrt(max(verdict.excess, 0.0)) + math.sqrt(drift)) ** 2
    allowed = tolerance * objective + rounding.floor_in_user_units(model)
    if not min(excess, objective) <= allowed:
        if not 2 * drift <= allowed:
            ending: Status | None = "stalled" if verdict.distance <= 1 else None
            obstacle = explanations.digits_lost(problem, model)
            verdict = replace(verdict, obstacle=obstacle, ending=ending)
        verdict = replace(verdict, distance=max(verdict.distance, NOT_YET))
    gap = None
    if verdict.gap is not None:
        gap = max(min(excess + min(apart + solver_error, output_error), objective), 0.0)
    names = problem.network.graph.names
    intercepts = {names[node]: value for node, value in sorted(sums.site_intercepts.items())}
    return replace(verdict, objective=objective, gap=gap, site_intercepts=intercepts or None)
