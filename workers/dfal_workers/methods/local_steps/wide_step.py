"""The local step for many features: work on one multiplier per row, in a diagonal metric.

The ADMM penalty is K = β·σM. That makes the x-step of a sweep a prox of the loss alone:

    x = argmin_x  f(x) + ((1 + β)·σ/2)‖x − c‖²_M
    c = (centre − M⁻¹p/σ + β·(v − K⁻¹ν))/(1 + β)
"""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import kernel
from dfal_workers.methods.local_steps.base import SplitStep, update_copy_in_place
from dfal_workers.methods.local_steps.kernel_ascent import KernelAscent, KernelState, solve_in_place
from dfal_workers.methods.local_steps.metric import Metric
from dfal_workers.methods.local_steps.row_ascent import RowAscent
from dfal_workers.methods.local_steps.truncated_newton import TruncatedNewton
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.sparse_group import SparseGroup
from dfal_workers.sums.smooth import SmoothCost

_KERNEL_ROWS = 1500
"""Their kernel matrix takes 18 MB, and every epoch reads all of it."""
_KERNEL_PER_ENTRY = 20
"""A kernel matrix with more entries than so many for each stored one is slower than the rows."""
_SWEEPS = 3
"""More would save rounds, but each reads the rows. The next round goes on from this one."""
_UNPENALISED_EFFORT = 4
"""Without penalties there are no sweeps, so one solve gets their work."""
_GRADIENT_STEPS = 3
"""In each solve, since one gains less than an epoch of exact steps on the rows."""
_AUGMENTATION = 1.2
"""β. A larger one ties x to its copy sooner, and lets it move less in a sweep."""
_SHARE = _AUGMENTATION / (1 + _AUGMENTATION)
"""The copy's share of c."""


class GradientDescent:
    """For a loss that kernels cannot call: x ← x − (M⁻¹∇f(x) + σ·(x − centre))/(L + σ)."""

    def __init__(self, smooth: SmoothCost, diagonal: Array, start: Array) -> None:
        self._smooth = smooth
        self._diagonal = diagonal
        self._x = start
        self._lipschitz = smooth.lipschitz(diagonal)

    def solve(self, centre: Array, sigma: float, effort: int) -> Array:
        """Approach the minimiser of f(x) + (σ/2)‖x − centre‖²_M from the last call's answer."""
        for _ in range(_GRADIENT_STEPS * effort):
            slope = self._smooth.gradient(self._x) / self._diagonal + sigma * (self._x - centre)
            self._x = self._x - slope / (self._lipschitz + sigma)
        return self._x


class WideStep(SplitStep):
    def __init__(
        self, smooth: SmoothCost, penalty: PenaltySum, metric: Metric, start: Array, effort: int
    ) -> None:
        super().__init__(penalty, metric, start, effort)
        self._steepness = smooth.steepness
        self._loss: TruncatedNewton | GradientDescent | KernelAscent | RowAscent
        if not smooth.separable:
            self._loss = TruncatedNewton(smooth, metric.diagonal, start)
        elif smooth.targets is None:
            self._loss = GradientDescent(smooth, metric.diagonal, start)
        elif smooth.count <= _KERNEL_ROWS and smooth.count**2 <= _KERNEL_PER_ENTRY * smooth.entries:
            self._loss = KernelAscent(smooth, metric.diagonal)
        else:
            self._loss = RowAscent(smooth, metric.diagonal)

    def take(self, centre: Array, sigma: float, price: Array) -> Array:
        x = self._solve(centre, sigma, price)
        # By its optimality, the iterate shows the loss's gradient there.
        self._steepness.refuse_if_too_steep(x)
        return x

    def _solve(self, centre: Array, sigma: float, price: Array) -> Array:
        diagonal = self.metric.diagonal
        target = centre - price / (sigma * diagonal)
        if not self.penalised:
            self.x = self._loss.solve(target, sigma, _UNPENALISED_EFFORT * self.effort)
            return self.x
        kappa = _AUGMENTATION * sigma * diagonal
        target /= 1 + _AUGMENTATION
        sweeps = _SWEEPS * self.effort
        if isinstance(self._loss, KernelAscent) and not self.penalty.others:
            loss = self._loss.state
            core = self.penalty.core
            self.x = _sweep(loss, core, target, kappa, sigma, sweeps, self.copy, self.multiplier)
            return self.x
        for _ in range(sweeps):
            shifted = target + _SHARE * (self.copy - self.multiplier / kappa)
            self.x = self._loss.solve(shifted, (1 + _AUGMENTATION) * sigma, 1)
            self.update_copy(kappa)
        return self.x


@kernel
def _sweep(
    loss: KernelState,
    penalty: SparseGroup,
    target: Array,
    kappa: Array,
    sigma: float,
    sweeps: int,
    v: Array,
    nu: Array,
) -> Array:
    """The loop at the end of `WideStep._solve`, for when all of it is compiled. Returns x."""
    x = np.empty(len(target))
    metric_over_kappa = 1 / (_AUGMENTATION * sigma)
    for _ in range(sweeps):
        for j in range(len(x)):
            scaled_nu = nu[j] * metric_over_kappa * loss.inverse_metric[j]
            x[j] = target[j] + _SHARE * (v[j] - scaled_nu)
        solve_in_place(loss, x, (1 + _AUGMENTATION) * sigma, 1)
        update_copy_in_place(penalty, kappa, x, v, nu)
    return x
