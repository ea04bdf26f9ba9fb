"""Which problems the method `newton` takes, and when `auto` picks it."""

import numpy as np

from dfal.driver.problem.definition import Problem
from dfal.driver.proof.hessian import LARGEST_UNPENALISED
from dfal_workers.errors import InputError
from dfal_workers.model.dual_terms import ConeTerm


def with_newton_if_suited(problem: Problem) -> Problem:
    """Refuses a problem that asks for it and does not suit it."""
    solver = problem.spec.solver
    choices = problem.choices
    if problem.data.pooled_risks is not None:
        return problem.with_exact_steps() if _obstacle(problem) else problem
    if choices.method.on_sums and (obstacle := _obstacle(problem)):
        raise InputError(f"method '{choices.name}' cannot take {obstacle}; 'dfal' and 'auto' can")
    free_to_choose = solver.method == "auto" and choices.tuned and solver.share == "covariance"
    about_rounds = problem.spec.links.poor or solver.rho or solver.reference_objective
    if not free_to_choose or about_rounds or _obstacle(problem):
        return problem
    return problem.with_method("newton")


def _obstacle(problem: Problem) -> str | None:
    for loss in problem.data.losses:
        if not loss.has_dual:
            return f"the loss '{loss.name}', which has no conjugate"
        if problem.kinked and loss.linear_beyond:
            return "a mix of smooth and kinked losses"
    for other in problem.penalty.others:
        if isinstance(other, ConeTerm):
            return "a cone constraint"
        return "these penalties: it takes l1, ridge, boxes and groups that overlap no other term"
    if np.count_nonzero(problem.penalty.unpenalised()) > LARGEST_UNPENALISED:
        return f"more than {LARGEST_UNPENALISED} unpenalised features"
    return None
