"""The least loss of each model that lacks one term, for the likelihood-ratio tests."""

from typing import NamedTuple

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import NO_ENTRIES, Asking, Expand, Expansion, Point
from dfal.driver.newton.loop import NewtonStep, StepSolver, StoppingTest, minimise
from dfal.driver.problem.definition import Problem
from dfal.studies.statistics.side_by_side import side_by_side
from dfal.studies.statistics.table import Covariance
from dfal_workers.arrays import EPSILON, Array

_MOST_SUMS = 100
"""With their own Hessians, the fits take about four."""
_MOST_FITS = 1024
"""In one sum. A site's policy refuses twice as many."""
_LARGEST_REPLY = 2**22
"""Numbers in the Hessians of one sum."""
_WORST_CONDITION = 1e6
"""Of the columns. A summed Hessian has its square, and then keeps four digits."""
_SETTLED = 1e-10
"""Of a row's mean loss. It is about the error that is left in a statistic."""


class Hypothesis(NamedTuple):
    """That contrasts·u = −estimates, for the models z = the full fit's + root·u.

    The contrasts are orthonormal rows, one for each degree of freedom.
    """

    contrasts: Array
    estimates: Array


def reduced_losses(
    problem: Problem, best: Expansion, covariance: Covariance, hypotheses: list[Hypothesis]
) -> Array:
    """NaN where a fit has not converged, or a site has withheld its sums."""
    root = covariance.root
    affordable = len(hypotheses) * len(root) ** 2 / 2 <= _LARGEST_REPLY
    precise = np.linalg.cond(root * covariance.lengths[:, None]) < _WORST_CONDITION
    own_hessians = bool(affordable and precise and not problem.quadratic)
    loss = PooledLoss(problem)
    losses = np.full(len(hypotheses), np.nan)
    for first in range(0, len(hypotheses), _MOST_FITS):
        fits = {
            number: _ReducedFit(problem, best, root, hypothesis, own_hessians).least_loss()
            for number, hypothesis in enumerate(hypotheses[first : first + _MOST_FITS], first)
        }
        for number, least in side_by_side(fits, loss.ask_each, _MOST_SUMS).items():
            losses[number] = least
    return losses


class _ReducedFit(StepSolver, StoppingTest):
    """Newton's method under the hypothesis. In the basis `root` the full fit's Hessian is I.

    With P = I − contrastsᵀ·contrasts, a step solves (P·H·P + I − P)·u = −P·g. Without a Hessian of
    its own, a fit takes H = I.
    """

    def __init__(
        self,
        problem: Problem,
        best: Expansion,
        root: Array,
        hypothesis: Hypothesis,
        own_hessian: bool,
    ) -> None:
        super().__init__(problem, problem.penalty)
        self._best = best
        self._root = root
        self._hypothesis = hypothesis
        self._own_hessian = own_hessian
        self._converged = False

    def least_loss(self) -> Asking[float]:
        """From the nearest model that meets the hypothesis, or else from the empty one."""
        contrasts, estimates = self._hypothesis
        at = yield self.request(Point(self._moved(self._best.z, -estimates @ contrasts)))
        if not at.loss <= 2 * self.problem.start_loss:
            at = yield self.request(Point(self.problem.start))
        last = yield from minimise(self, self, at, _MOST_SUMS)
        return last.loss if self._converged else np.nan

    def request(self, point: Point) -> Expand:
        return Expand(point, self._best.entries if self._own_hessian else NO_ENTRIES)

    def solve(self, at: Expansion, objective: float) -> Asking[NewtonStep]:
        yield from ()
        root = self._root
        contrasts = self._hypothesis.contrasts
        slope = at.gradient[self._best.entries] @ root
        slope -= contrasts @ slope @ contrasts
        step = -slope
        if self._own_hessian:
            held = contrasts.T @ contrasts
            free = root - root @ held
            values, vectors = np.linalg.eigh(free.T @ at.hessian @ free + held)
            step = vectors @ (step @ vectors / values.clip(EPSILON * values[-1]))
        return NewtonStep(self._moved(at.z, step), -float(slope @ step))

    def is_met(self, at: Expansion, objective: float, step: NewtonStep) -> Asking[bool]:
        yield from ()
        noise = self.problem.rounding.noise(objective, at.z)
        self._converged = step.gain <= _SETTLED * objective / self.problem.data.rows + noise
        return self._converged

    def _moved(self, z: Array, step: Array) -> Array:
        moved = z.copy()
        moved[self._best.entries] += self._root @ step
        return moved
