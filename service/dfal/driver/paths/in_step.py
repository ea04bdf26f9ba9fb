"""A path by the method `newton`: the refit and all folds go down the weights together."""

import math

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Expansion
from dfal.driver.newton.coordinate_step import CoordinateStep
from dfal.driver.newton.descent import Descent
from dfal.driver.newton.lockstep import Lockstep
from dfal.driver.newton.subspace_step import ColumnSpan, SubspaceStep, find_span, may_span
from dfal.driver.newton.working_set import LARGEST_BLOCK
from dfal.driver.outcome import Outcome
from dfal.driver.paths.curve import GrowingCurve
from dfal.driver.paths.record import PathRecord
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.pooling import pose_folds
from dfal.driver.session import AbandonedError, Session
from dfal_workers.arrays import Array
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.protocol.setup import Fold

_VALUES_IN_A_SUM = 2**23
"""About the most numbers that a round may carry. It bounds the sweeps and the fits in step."""
_MOST_FITS = 1024
"""In one sum. Each has its own rows of predictions at the hosts."""
_SMALL_GRAM = 256
"""Entries. So small a Hessian is worth keeping, however few the rows."""
_MOST_MISSES = 2
"""Fits that a sweep may fail to prove, before it leaves the rest to the nodes' rounds."""


class _Sweep:
    """Down the weights. A fit starts once the last is near its end, without waiting for proof."""

    def __init__(self, number: int, problem: Problem, record: PathRecord, start: Array) -> None:
        self.number = number
        self.problem = problem
        self._loss = PooledLoss(problem, shares_hosts=True)
        self._record = record
        self._open: list[int] = np.flatnonzero(~record.solved[number])[::-1].tolist()
        self._start = start
        self._weight = math.inf
        self._nearby: Expansion | None = None
        self._behind: list[tuple[float, Array]] = []
        self._newest: Descent | None = None
        self._span = self._find_span() if may_span(problem) else None
        self._stated = self._solver_for(problem.penalty)
        self.misses = 0

    @property
    def ready(self) -> bool:
        return self._newest is None and bool(self._open) and self.misses < _MOST_MISSES

    def launch(self, lockstep: Lockstep) -> tuple[Descent, int]:
        k = self._open.pop()
        problem = self.problem
        weight = self._record.weights[k]
        descent = Descent(self._loss, self._solver_at(weight), self._guess(weight))
        self._newest = descent
        self._weight = weight
        descent.on_near = self.move_on
        lockstep.add(descent, descent.run(self._nearby, _keeps_gram(problem)))
        return descent, k

    def move_on(self, descent: Descent, model: Array, nearby: Expansion | None) -> None:
        if descent is self._newest:
            self._newest = None
            self._nearby = nearby
            self._behind = [*self._behind[-1:], (self._weight, model)]

    def _find_span(self) -> ColumnSpan | None:
        counters = self.problem.network.counters
        before = counters.sums
        span = self._loss.complete(find_span(self.problem))
        counters.rounds += counters.sums - before
        return span

    def _solver_at(self, weight: float) -> CoordinateStep:
        problem = self.problem
        if not problem.terms.own:
            return self._stated.times(weight / problem.spec.penalties[0].weight)
        return self._solver_for(problem.with_shared_terms(problem.terms_at(weight)).penalty)

    def _solver_for(self, penalty: PenaltySum) -> CoordinateStep:
        tolerance = self.problem.spec.solver.tolerance
        if self._span is None:
            return CoordinateStep(self.problem, penalty, tolerance)
        return SubspaceStep(self.problem, penalty, tolerance, self._span)

    def _guess(self, weight: float) -> Array:
        """Onward along the path's last move. An entry that reaches 0 stays there."""
        if len(self._behind) < 2 or self.problem.quadratic:
            return self._behind[-1][1] if self._behind else self._start
        (older, first), (newer, second) = self._behind
        ahead = min(math.log(weight / newer) / math.log(newer / older), 1.0)
        guess = second + ahead * (second - first)
        return np.where(guess * second > 0, guess, 0.0)


def _keeps_gram(problem: Problem) -> bool:
    """Whether one Hessian, summed once, gives the whole path."""
    size = problem.size
    rows = problem.data.rows
    return problem.quadratic and size <= max(_SMALL_GRAM, min(LARGEST_BLOCK, 4 * rows))


def solve_in_step(
    session: Session,
    whole: Problem,
    folds: list[Fold],
    record: PathRecord,
    null: Array | None,
) -> None:
    """Marks what it proves in the record. The other fits stay open."""
    lockstep = Lockstep(session, whole, folds[0] if folds else None)
    numbers: list[int] = np.flatnonzero(~record.solved.all(axis=1)).tolist()
    each = 4 * whole.size + min(whole.size, LARGEST_BLOCK) ** 2 // 2
    together = max(_VALUES_IN_A_SUM // each, 1)
    start = whole.start if null is None else null
    session.solving = True
    for first in range(0, len(numbers), together):
        group = numbers[first : first + together]
        left_out: list[Fold | None] = [folds[number - 1] for number in group if number]
        problems = [whole] * (group[0] == 0) + (pose_folds(whole, left_out) if left_out else [])
        sweeps = [
            _Sweep(number, problem, record, problem.layout.rescaled(start, whole.layout))
            for number, problem in zip(group, problems, strict=True)
        ]
        _run(session, lockstep, sweeps, record)
    session.solving = False


def _run(session: Session, lockstep: Lockstep, sweeps: list[_Sweep], record: PathRecord) -> None:
    network = sweeps[0].problem.network
    running = dict[Descent, tuple[_Sweep, int]]()
    most = min(max(_VALUES_IN_A_SUM // (4 * sweeps[0].problem.size), len(sweeps)), _MOST_FITS)
    curve = GrowingCurve(session, record)
    on_all_rows: dict[int, Descent] = {}
    while running or any(sweep.ready for sweep in sweeps):
        for sweep in sweeps:
            while sweep.ready and len(lockstep) < most:
                descent, k = sweep.launch(lockstep)
                running[descent] = sweep, k
                if not sweep.number:
                    on_all_rows[k] = descent
        for descent in lockstep.take_round():
            sweep, k = running.pop(descent)
            sweep.move_on(descent, descent.verdict.model, None)
            if not (descent.converged and descent.dual):
                sweep.misses += 1
            elif sweep.number:
                layout = sweep.problem.layout
                record.add_scores(sweep.number, k, descent.dual, descent.verdict.model, layout)
            else:
                outcome = Outcome("converged", descent.verdict, 0.0, descent.rounds)
                record.add_point(k, outcome, sweep.problem)
        session.counters.outer_iterations += 1
        reached = min((k for _, k in running.values()), default=len(record.weights) - 1)
        session.stage = f"weight {reached + 1} of {len(record.weights)}"
        session.reach(np.count_nonzero(record.solved) / record.solved.size)
        on_all_rows = {k: descent for k, descent in on_all_rows.items() if k >= reached}
        shown = on_all_rows.get(reached)
        session.show(network, shown.verdict if shown else None, 0.0, now=True)
        curve.show()
        if record.solved.all():
            return
        if (status := session.stop_status()) is not None:
            raise AbandonedError(status)
        if session.checkpoint_is_due(network):
            session.save(network, *record.stored())
