"""The local step for many features: work on one multiplier per row, in a diagonal metric."""

from typing import Protocol

from dfal_workers.arrays import Array
from dfal_workers.costs.dual_ascent import KernelAscent, RowAscent
from dfal_workers.costs.metric import Metric
from dfal_workers.costs.smooth import SmoothCost
from dfal_workers.costs.steps import SplitStep
from dfal_workers.functions.penalty_sum import PenaltySum

_KERNEL_ROWS = 1500
import os

_SWEEPS = int(os.environ.get("SW", 4))
_TIE = float(os.environ.get("TIE", 1.5))


class LossProx(Protocol):
    def solve(self, centre: Array, sigma: float, effort: int) -> Array:
        """Approach the minimiser of loss(x) + σ‖x − centre‖²/2 from the last call's answer."""


class Majorised:
    """For a user's own loss, which kernels cannot call: gradient steps."""

    def __init__(self, smooth: SmoothCost, diagonal: Array, start: Array) -> None:
        self._smooth, self._diagonal, self._x = smooth, diagonal, start
        self._lipschitz = smooth.lipschitz(diagonal, 20)

    def solve(self, centre: Array, sigma: float, effort: int) -> Array:
        for _ in range(3 * effort):
            slope = self._smooth.gradient(self._x) / self._diagonal + sigma * (self._x - centre)
            self._x = self._x - slope / (self._lipschitz + sigma)
        return self._x


class WideStep(SplitStep):
    def __init__(
        self, smooth: SmoothCost, penalty: PenaltySum, metric: Metric, start: Array, effort: int
    ) -> None:
        super().__init__(smooth, penalty, metric, start, effort)
        self._loss: LossProx
        if smooth.targets is None:
            self._loss = Majorised(smooth, metric.diagonal, start)
        elif smooth.count <= _KERNEL_ROWS and smooth.count**2 <= 20 * smooth.entries:
            self._loss = KernelAscent(smooth, metric.diagonal)
        else:
            self._loss = RowAscent(smooth, metric.diagonal)

    def take(self, centre: Array, sigma: float, price: Array) -> Array:
        diagonal = self.metric.diagonal
        target = centre - price / (sigma * diagonal)
        if not self.penalised:
            self.x = self._loss.solve(target, sigma, 4 * self.effort)
            return self.x
        stiffness = _TIE * sigma * diagonal
        target /= 1 + _TIE
        for _ in range(_SWEEPS * self.effort):
            tied = target + _TIE / (1 + _TIE) * (self.copy - self.multiplier / stiffness)
            self.x = self._loss.solve(tied, (1 + _TIE) * sigma, 1)
            self.update_copy(stiffness)
        return self.x
