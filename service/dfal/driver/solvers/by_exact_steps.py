"""Solving by the exact Newton steps that finish a hard fit, with no rounds of the nodes before.

A shared baseline leaves the nodes no losses of their own to step on. So this takes what the method
`newton` cannot: other penalties, cones, collinear columns and separation.
"""

import math

import numpy as np

from dfal.driver.finishing.finisher import Finisher
from dfal.driver.finishing.newton_finish import NewtonFinish
from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.outcome import Outcome
from dfal.driver.paths.record import PathRecord
from dfal.driver.paths.sweeps import record_fit
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.pooling import pose_problem
from dfal.driver.proof.certificate import Certificate
from dfal.driver.proof.verdict import Verdict
from dfal.driver.solvers.base import MethodSolver
from dfal.result import Status
from dfal_workers.arrays import Array
from dfal_workers.model.terms import Term
from dfal_workers.protocol.loss import RefuseIfTooSteep
from dfal_workers.protocol.setup import Fold


class ExactStepSolver(MethodSolver):
    def fit(self, start: Array | None = None) -> None:
        problem = self.problem
        outcome = self.findings.outcome
        self._converge(problem, problem.start if start is None else start, outcome)
        if explanation := outcome.explanation():
            self.findings.warnings.append(explanation)

    def null_model(self, terms: list[Term], tolerance: float) -> tuple[Array, Array]:
        problem = self.problem.with_shared_terms(terms)
        null = self._converge(problem, problem.start, Outcome(), tolerance)
        return null, PooledLoss(problem).tangent(null).gradient

    def fit_path(self, record: PathRecord, folds: list[Fold], null: Array | None) -> None:
        whole = self.problem
        session = self.session
        for sweep in np.flatnonzero(~record.solved.all(axis=1)).tolist():
            part = whole
            if sweep:
                part = pose_problem(whole.spec, whole.network, whole.data, folds[sweep - 1])
            last = part.start
            for k in np.flatnonzero(~record.solved[sweep]).tolist():
                problem = part.with_shared_terms(part.terms_at(record.weights[k]))
                outcome = Outcome()
                self._converge(problem, last, outcome)
                last = record_fit(session, problem, record, sweep, k, outcome)
                if session.checkpoint_is_due(whole.network):
                    session.save(whole.network, *record.stored())

    def _converge(
        self, problem: Problem, start: Array, outcome: Outcome, tolerance: float | None = None
    ) -> Array:
        """Gives the best model, whatever the outcome's status."""
        session = self.session
        judge = Certificate(
            problem, tolerance or session.spec.solver.tolerance, session.interrupted
        )
        finisher = Finisher(session, problem, judge)
        outcome.violation = 0.0
        outcome.record(_unproven(problem, start))
        if finisher.finds_separation(outcome):
            outcome.status = "no_optimum"
        else:
            finish = NewtonFinish(session, problem, judge, outcome, None)
            ending = finish.run()
            session.suspend_if_asked()
            if ending is None:
                outcome.record(finish.nearest or _unproven(problem, finish.latest))
            gave_up: Status = "max_rounds" if finish.is_out_of_rounds() else "stalled"
            outcome.status = ending or session.stop_status() or gave_up
        finisher.conclude(outcome)
        if outcome.status == "stalled" and problem.spec.names_tables:
            problem.network.total(RefuseIfTooSteep())
        verdict = outcome.usable_verdict()
        return start if verdict is None else verdict.model


def _unproven(problem: Problem, model: Array) -> Verdict:
    """Its objective is infinite if it breaks a cone."""
    penalty = problem.penalty
    model = penalty.core.inside_bounds(model)
    violation, _ = penalty.violation(model, np.ones(problem.size))
    objective = PooledLoss(problem).tangent(model).loss + penalty.value(model)
    return Verdict(model, math.inf if violation else objective, None, math.inf)
