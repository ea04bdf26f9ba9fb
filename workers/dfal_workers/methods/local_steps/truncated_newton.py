"""The prox of a loss that is not separable, by Newton steps with a few conjugate gradients."""

import numpy as np

from dfal_workers.arrays import Array, sum_rounding
from dfal_workers.sums.profiled import expansion_of
from dfal_workers.sums.smooth import SmoothCost

_MOST_PRODUCTS = 8
"""Each reads the rows, and the next call goes on from this one's answer anyway."""
_FORCING = 0.2
"""The share of the residual that a step may leave, which is about the rate of convergence."""
_MOST_HALVINGS = 20
"""A step that must shrink a millionfold is dropped."""


class TruncatedNewton:
    def __init__(self, smooth: SmoothCost, diagonal: Array, start: Array) -> None:
        self._smooth = smooth
        self._diagonal = diagonal
        self._x = start
        self._at = expansion_of(smooth, start)

    def solve(self, centre: Array, sigma: float, effort: int) -> Array:
        """Approach the minimiser of f(x) + (σ/2)‖x − centre‖²_M from the last call's answer."""
        damping = sigma * self._diagonal
        for _ in range(effort):
            proximal_slope = damping * (self._x - centre)
            step = self._step(damping, -self._at.gradient - proximal_slope)
            for _ in range(_MOST_HALVINGS):
                there = expansion_of(self._smooth, self._x + step)
                proximal_rise = step @ (proximal_slope + 0.5 * damping * step)
                noise = sum_rounding(self._smooth.count) * self._at.value
                if there.value - self._at.value + proximal_rise <= noise:
                    self._x = self._x + step
                    self._at = there
                    break
                step = step / 2
        return self._x

    def _step(self, damping: Array, residual: Array) -> Array:
        """Solve (∇²f + σM)·step = residual by conjugate gradients, preconditioned with σM."""
        step = np.zeros(len(residual))
        direction = residual / damping
        first = squares = float(residual @ direction)
        for _ in range(_MOST_PRODUCTS):
            if not squares > _FORCING**2 * first:
                break
            response = self._at.times(direction)[0] + damping * direction
            length = squares / float(direction @ response)
            step = step + length * direction
            residual = residual - length * response
            before = squares
            squares = float(residual @ (residual / damping))
            direction = residual / damping + squares / before * direction
        return step
