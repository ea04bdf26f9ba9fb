"""Solving by the rounds that a method's controller plans."""

from functools import cached_property

import numpy as np

from dfal.driver.finishing.convergence import converge
from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Expand, Point
from dfal.driver.outcome import Outcome
from dfal.driver.paths.record import PathRecord
from dfal.driver.paths.sweeps import sweep_by_rounds
from dfal.driver.problem.pooling import pose_problem
from dfal.driver.problem.steepness import refuse_if_withheld
from dfal.driver.rounds.check_schedule import CheckSchedule
from dfal.driver.rounds.controller import MethodController
from dfal.driver.rounds.loop import WarmStart
from dfal.driver.rounds.starting import start_controller
from dfal.driver.solvers.base import MethodSolver
from dfal_workers.arrays import Array
from dfal_workers.model.terms import Term
from dfal_workers.protocol.setup import Fold

_SLIGHT = 1e-6
"""Of a row's mean loss. Rows on a kink could take any slope, and this width gives a fair one."""


class RoundsSolver(MethodSolver):
    @cached_property
    def _controller(self) -> MethodController:
        """On all rows."""
        controller = self.findings.controller = start_controller(self.problem)
        return controller

    def fit(self, start: Array | None = None) -> None:
        controller = self._controller
        outcome = self.findings.outcome
        warm_start = None
        if start is not None:
            controller.begin(start)
            warm_start = WarmStart(controller.report_on(start), CheckSchedule())
        elif (saved := self._saved()) is not None:
            controller.resume(*saved)

        def save() -> None:
            self._save(controller.state(), controller.memory())

        converge(self.session, controller, outcome, save, warm_start)
        if explanation := outcome.explanation():
            self.findings.warnings.append(explanation)

    def null_model(self, terms: list[Term], tolerance: float) -> tuple[Array, Array]:
        session = self.session
        problem = self.problem
        self._controller.set_shared_terms(terms)
        self._controller.begin(problem.start)
        outcome = Outcome()
        converge(session, self._controller, outcome, session.suspend_if_asked, tolerance=tolerance)
        session.needs_newton = False  # That tolerance says nothing about the path's.
        verdict = outcome.usable_verdict()
        null = problem.start if verdict is None else verdict.model
        width = _SLIGHT * (problem.start_loss or 1.0) / problem.weight if problem.kinked else None
        at = PooledLoss(problem).ask(Expand(Point(null, width)))
        refuse_if_withheld(problem.network, at.loss)
        return null, at.gradient

    def fit_path(self, record: PathRecord, folds: list[Fold], null: Array | None) -> None:
        """The refit, and then one fold after another. Each takes over what the last has learnt."""
        whole = self.problem
        controller = self._controller
        for sweep in np.flatnonzero(~record.solved.all(axis=1)).tolist():
            if sweep:
                memory = controller.memory()
                part = pose_problem(whole.spec, whole.network, whole.data, folds[sweep - 1])
                controller = start_controller(part)
                controller.remember(memory)
            start = None if record.solved.any() else null
            sweep_by_rounds(self.session, controller, record, sweep, start)
