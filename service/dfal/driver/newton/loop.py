"""The proximal Newton method for L(z) + G(z), after Lee, Sun and Saunders (2014).

The method `newton`, the finish of a hard fit, the search for separation and a table's estimates
all run this loop. Each brings its own step solver and its own stopping test. The steps are
numbered as under "Newton's method on sums" in `docs/method.md`.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dfal.driver.loss.requests import Asking, Expand, Expansion, Point
from dfal.driver.newton.smoothing import Smoothing
from dfal.driver.problem.definition import Problem
from dfal_workers.arrays import Array, sum_rounding
from dfal_workers.model.penalty_sum import PenaltySum

_ARMIJO = 1e-4
"""The share of the promised gain that a step must deliver. It is the textbook's."""
_MOST_SHORTENINGS = 20
"""Each at least halves the step, and a step that overflows shrinks tenfold."""


class NewtonStep(NamedTuple):
    target: Array
    """z + d, where d minimises gᵀd + dᵀHd/2 + G(z + d)."""
    gain: float
    """Δ = G(z) − G(z + d) − gᵀd, which the loss's tangent promises."""
    cone_change: float = 0.0
    """What d costs at the cones' multipliers. Without it, a z just outside would look too good."""


class StepSolver(ABC):
    def __init__(self, problem: Problem, penalty: PenaltySum) -> None:
        self.problem = problem
        self.penalty = penalty

    @abstractmethod
    def request(self, point: Point) -> Expand:
        """For the part of the Hessian that a step from there will need."""

    @abstractmethod
    def solve(self, at: Expansion, objective: float) -> Asking[NewtonStep]: ...

    def adapt(self, at: Expansion, descended: bool) -> None:  # noqa: B027
        """Learn from whether the whole step from there lowered the objective."""

    def shorten(self, at: Expansion, step: NewtonStep, length: float, rise: float) -> float:
        """To the foot of the parabola with the slope −Δ at 0 and this rise, within bounds."""
        share = float(np.divide(0.5 * length * step.gain, rise + length * step.gain))
        return length * (min(max(share, 0.1), 0.5) if math.isfinite(share) else 0.1)

    def lengthen(self, at: Expansion, step: NewtonStep, rise: float) -> float:
        """A length above 1, if the whole step has descended but stopped too soon."""
        return 1.0

    def along(self, at: Expansion, step: NewtonStep, length: float) -> Array:
        """z + α·d, which rounding must not take past a bound."""
        return self.penalty.core.inside_bounds(at.z + length * (step.target - at.z))


class StoppingTest(ABC):
    def visit(self, at: Expansion, objective: float) -> None:  # noqa: B027
        """Told of each iterate, before any sum is spent on its step."""

    @abstractmethod
    def is_met(self, at: Expansion, objective: float, step: NewtonStep) -> Asking[bool]: ...


def minimise(
    solver: StepSolver,
    test: StoppingTest,
    at: Expansion,
    most_steps: int,
    smoothing: Smoothing | None = None,
) -> Asking[Expansion]:
    """From 1., the expansion at the start. Gives the last one. Only the test knows of success."""
    for _ in range(most_steps):
        objective = max(at.loss, 0.0) + solver.penalty.value(at.z)
        test.visit(at, objective)
        if not (math.isfinite(objective) and np.isfinite(at.hessian).all()):
            break

        # 2. The direction.
        step = yield from solver.solve(at, objective)

        # 3. The test.
        if (yield from test.is_met(at, objective, step)):
            break

        # 4. Near the optimum of a rounded loss, go on to a sharper one.
        if smoothing is not None and smoothing.is_due(at, objective, step.gain):
            at = yield solver.request(smoothing.narrow(at, objective, step.target))
            continue

        # 5. The line search, whose last trial is the next expansion.
        lower = yield from _search_line(solver, at, objective, step)
        if lower is None:
            break
        at = lower
    return at


def _search_line(
    solver: StepSolver, at: Expansion, objective: float, step: NewtonStep
) -> Asking[Expansion | None]:
    """Armijo's rule: the first length α at which the objective falls by 10⁻⁴·α·Δ."""
    penalty = solver.penalty
    noise = _noise(solver.problem, at, objective, step.target)
    z = step.target
    length = 1.0
    for _ in range(_MOST_SHORTENINGS):
        there: Expansion = yield solver.request(at.point._replace(z=z))
        rise = there.loss + penalty.value(z) + length * step.cone_change - objective
        descended = rise <= noise - _ARMIJO * length * step.gain
        if length == 1:
            solver.adapt(at, descended)
            if -rise > noise and (longer := solver.lengthen(at, step, rise)) > 1:
                further = yield solver.request(at.point._replace(z=solver.along(at, step, longer)))
                there = further if math.isfinite(further.loss) else there
        if descended:
            return there
        length = solver.shorten(at, step, length, rise)
        z = solver.along(at, step, length)
    return None


def _noise(problem: Problem, at: Expansion, objective: float, z: Array) -> float:
    """The rise of the objective that rounding alone can explain."""
    of_sum = sum_rounding(problem.data.rows) * objective
    if at.magnitudes is None:
        return of_sum + problem.rounding.noise(objective, z)
    of_predictions = 2 * at.magnitudes.absolute_slopes * problem.rounding.prediction_error(z)
    return of_sum + of_predictions
