"""The last step of a proof: the model in the user's units, judged by the route of `predict`."""

import math
from dataclasses import replace

from dfal.driver import explanations
from dfal.driver.check import Check
from dfal.driver.problem import Problem
from dfal.result import Status
from dfal_workers.arrays import EPSILON
from dfal_workers.tasks import checking


def verified(problem: Problem, check: Check, tolerance: float) -> Check:
    """The check with the objective of the returned coefficients, and a gap that covers it."""
    model, rounding = check.model, problem.rounding
    coefficients, intercept = problem.in_user_units(model)
    sums = problem.network.total(checking.verify, model, coefficients, intercept).sums
    objective = sums["value"] + problem.penalty.value(problem.as_penalised(coefficients))

    # The two objectives may differ by what rounding the predictions does to either of them.
    apart = abs(objective - check.objective)
    solver_error = sums["absolute_slopes"] * rounding.prediction_error(model)
    solver_error += 8 * EPSILON * abs(objective)
    output_error = EPSILON * sums["sensitivity"]
    drift = sums["drift"] + max(apart - solver_error - output_error, 0.0)
    # Near an optimum, a change of the predictions costs only its square.
    excess = (math.sqrt(max(check.excess, 0.0)) + math.sqrt(drift)) ** 2
    allowed = tolerance * objective + rounding.floor_in_user_units(model)
    if not min(excess, objective) <= allowed:
        if not 2 * drift <= allowed:
            ending: Status | None = "stalled" if check.distance <= 1 else None
            check = replace(check, obstacle=explanations.digits_lost(problem, model), ending=ending)
        check = replace(check, distance=max(check.distance, 1.1))
    gap = None
    if check.gap is not None:
        gap = max(min(excess + min(apart + solver_error, output_error), objective), 0.0)
    return replace(check, objective=objective, gap=gap)
