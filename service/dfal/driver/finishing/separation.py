"""Finding a direction in which the loss falls for ever, so that no model is best."""

from collections.abc import Callable

import numpy as np

from dfal.driver import explanations
from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Asking, Expansion, Point
from dfal.driver.newton.exact_step import ExactStep
from dfal.driver.newton.loop import NewtonStep, StoppingTest, minimise
from dfal.driver.problem.definition import Problem
from dfal.driver.proof.hessian import LARGEST_FACTOR
from dfal_workers.arrays import Array, Mask
from dfal_workers.model.dual_terms import PenaltyTerm

_OVERLAP = 1e-9
"""The loss of margin, relative to the largest gain, that a separating direction may show."""
_CONVERGING = 0.01
"""Along a separating direction, each of Newton's steps adds about 1 to some margin."""
_SATURATED = 20.0
"""Beyond this margin a row's loss is too small to steer a step."""
_SHORT_STEP = 5.0
"""Of a margin."""
_MOST_STEPS = 50
"""Enough to carry a margin well past saturation."""


def find_separation(problem: Problem, model: Array, should_stop: Callable[[], bool]) -> str | None:
    """Newton's steps either die out or turn into such a direction. Gives the explanation."""
    core = problem.penalty.core
    free = ~core.covered()
    for other in problem.penalty.others:
        free[other.index] &= not isinstance(other, PenaltyTerm)
    recedes = all(loss.recedes for loss in problem.data.losses)
    if not (recedes and problem.layout.coefficients(free).any()):
        return None
    test = _SeparationTest(problem, free, should_stop)
    test.measure(model)
    if not test.separates and free.sum() <= LARGEST_FACTOR:
        start = model
        if test.gain > _SATURATED:
            start = np.where(free, 0.0, model).clip(core.lower, core.upper)
        loss = PooledLoss(problem)
        for kind in (ExactStep, _ShortStep):
            solver = kind(loss, start, 0.0, should_stop, only=free)
            at = loss.ask(solver.request(Point(start)))
            loss.complete(minimise(solver, test, at, _MOST_STEPS))
            if test.separates or not test.has_leapt:
                break
    if test.separates and test.gain > _CONVERGING:
        return explanations.separated(problem, test.direction)
    return None


class _ShortStep(ExactStep):
    """For a rare group of rows, a whole step can leap past saturation, and leave no trace of it."""

    def solve(self, at: Expansion, objective: float) -> Asking[NewtonStep]:
        step = yield from super().solve(at, objective)
        gain = self._loss.margins(step.target - at.z).most_gained
        share = _SHORT_STEP / max(gain, _SHORT_STEP)
        return NewtonStep(self.along(at, step, share), share * step.gain, share * step.cone_change)


class _SeparationTest(StoppingTest):
    def __init__(self, problem: Problem, free: Mask, should_stop: Callable[[], bool]) -> None:
        self._problem = problem
        self._free = free
        self._should_stop = should_stop
        self.direction: Array = np.zeros(problem.size)
        self.gain = 0.0
        """The most that any row's margin gains along the direction."""
        self.separates = False
        """Whether no row loses any, and no cone is in the way."""
        self.has_leapt = False
        """Whether one step was enough to saturate a row."""

    def measure(self, move: Array) -> None:
        """Along the part of it that no bound stops."""
        problem = self._problem
        core = problem.penalty.core
        unbounded = np.isinf(np.where(move > 0, core.upper, core.lower))
        self.direction = np.where(self._free & unbounded, move, 0.0)
        margins = PooledLoss(problem).margins(self.direction)
        _, outside = problem.penalty.violation(self.direction / _OVERLAP, 1 / problem.spreads)
        self.gain = margins.most_gained
        self.separates = margins.most_lost < _OVERLAP * self.gain and outside < 1e3 * _OVERLAP

    def is_met(self, at: Expansion, objective: float, step: NewtonStep) -> Asking[bool]:
        yield from ()
        self.measure(step.target - at.z)
        self.has_leapt |= self.gain > _SATURATED
        return self.separates or not self.gain > _CONVERGING or self._should_stop()
