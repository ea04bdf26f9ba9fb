"""Solving by Newton's method on sums. What it cannot prove, it hands over to another method."""

from collections.abc import Callable

from dfal.driver.control import NetworkState
from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Asking
from dfal.driver.newton.coordinate_step import CoordinateStep
from dfal.driver.newton.descent import Descent
from dfal.driver.newton.lockstep import Lockstep
from dfal.driver.newton.working_set import rehearsal_thinning, sampling_stride
from dfal.driver.outcome import Outcome
from dfal.driver.paths.in_step import solve_in_step
from dfal.driver.paths.record import PathRecord
from dfal.driver.problem.definition import Problem
from dfal.driver.solvers.base import MethodSolver, solver_for
from dfal_workers.arrays import Array
from dfal_workers.model.terms import Term
from dfal_workers.protocol.setup import Fold


class NewtonSolver(MethodSolver):
    def fit(self, start: Array | None = None) -> None:
        problem = self.problem
        if start is None and (saved := self._saved()) is not None:
            state, memory = saved
            if memory:  # Only the nodes' rounds leave one, and a fit that went there stays there.
                return self._successor().fit()
            start = state.estimates[0]
        tolerance = problem.spec.solver.tolerance
        # On few rows one more step is cheap, and it doubles the digits of the coefficients.
        last_gain = tolerance if sampling_stride(problem, 1) == 1 else None
        descent = _descent(problem, problem.start if start is None else start, tolerance, last_gain)
        thinning = rehearsal_thinning(problem) if start is None else 1
        steps = descent.run_rehearsed(thinning) if thinning > 1 else descent.run()

        outcome = self.findings.outcome
        self._run(descent, steps, outcome, self._save_if_due)
        if descent.converged:
            outcome.status = "converged"
            return None
        if not problem.kinked:  # Or its objective is that of a rounded loss.
            outcome.consider(descent.verdict)
        best = outcome.usable_verdict()
        return self._successor().fit(None if best is None else best.model)

    def null_model(self, terms: list[Term], tolerance: float) -> tuple[Array, Array]:
        problem = self.problem.with_shared_terms(terms)
        descent = _descent(problem, problem.start, tolerance, tolerance)
        self._run(descent, descent.run(), Outcome(), lambda _: self.session.suspend_if_asked())
        if descent.converged and descent.dual is not None:
            return descent.verdict.model, descent.dual.gradient
        return self._successor().null_model(terms, tolerance)

    def fit_path(self, record: PathRecord, folds: list[Fold], null: Array | None) -> None:
        solve_in_step(self.session, self.problem, folds, record, null)
        self.session.handed_over = int((~record.solved).sum())
        if self.session.handed_over:
            self._successor().fit_path(record, folds, null)

    def _successor(self) -> MethodSolver:
        if self.problem.data.pooled_risks is not None:
            return solver_for(self.session, self.problem.with_exact_steps(), self.findings)
        name = self.problem.choices.method.hands_over_to
        assert name is not None
        return solver_for(self.session, self.problem.with_method(name), self.findings)

    def _run(
        self,
        descent: Descent,
        steps: Asking[None],
        outcome: Outcome,
        between_rounds: Callable[[Array], None],
    ) -> None:
        """Keeps the outcome current, so that a run cut short still has its model."""
        session = self.session
        problem = descent.loss.problem
        lockstep = Lockstep(session, problem, None)
        descent.rounds = outcome.rounds
        lockstep.add(descent, steps)
        outcome.verdict = descent.verdict
        outcome.violation = 0.0
        session.solving = True
        while lockstep:
            lockstep.take_round()
            moved = outcome.verdict is not descent.verdict
            if moved:
                session.counters.outer_iterations += 1
            outcome.verdict = descent.verdict
            outcome.rounds = descent.rounds
            session.show(problem.network, descent.verdict, 0.0, now=moved)
            if not lockstep or session.stop_status() is not None:
                break
            between_rounds(descent.verdict.model)
        session.solving = False
        gave_up = not (lockstep or descent.converged)
        if gave_up and outcome.rounds < session.spec.solver.max_rounds:
            session.handed_over += 1

    def _save_if_due(self, model: Array) -> None:
        network = self.problem.network
        if self.session.checkpoint_is_due(network):
            self._save(NetworkState.agreed_on(model, network.graph.size), {})


def _descent(problem: Problem, start: Array, tolerance: float, last_gain: float | None) -> Descent:
    loss = PooledLoss(problem, shares_hosts=True)
    return Descent(loss, CoordinateStep(problem, problem.penalty, tolerance), start, last_gain)
