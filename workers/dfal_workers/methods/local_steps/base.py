"""The local step that methods are built from.

    argmin_x  f(x) + G(x) + pᵀx + (σ/2)‖x − centre‖²_M

f is the node's loss, G the sum of its penalties and constraints, and p its price.
"""

from abc import ABC, abstractmethod

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import kernel
from dfal_workers.methods.local_steps.metric import Metric
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.sparse_group import SparseGroup, minimise
from dfal_workers.sums.smooth import SmoothCost

_RELAXATION = 1.6
"""α. Any value below 2 converges, and 1.5 to 1.8 is usually fastest (Boyd et al., 2011)."""
_PROX_ACCURACY = 0.1
"""A rough prox is enough in a sweep, since the next sweep goes on from its multipliers."""
_PROX_STEPS = 10
"""It bounds a sweep's time where the prox converges slowly."""


class LocalStep(ABC):
    """Solves that problem roughly, or with a model in place of f."""

    lipschitz = 0.0
    """What the model adds to σ. It is 0 for a step that takes the loss as it is."""

    def __init__(self, penalty: PenaltySum, metric: Metric) -> None:
        self.penalty = penalty
        self.metric = metric

    @abstractmethod
    def take(self, centre: Array, sigma: float, price: Array) -> Array: ...

    def take_long(
        self, centre: Array, sigma: float, price: Array, gradient_at: Array, stretch: float
    ) -> Array:
        """With σ/stretch, for accelerated coordinate descent. A tangent is at `gradient_at`."""
        return self.take(centre, sigma / stretch, price)

    def set_penalty(self, penalty: PenaltySum) -> None:
        self.penalty = penalty

    def set_metric(self, metric: Metric) -> None:
        self.metric = metric

    def refresh(self) -> bool:
        """Refit the model of the loss if it has gone stale, and say whether it had."""
        return False

    def extrapolate(self, factor: float) -> None:  # noqa: B027
        """Carry the warm start on along a path, by `factor` times its last move."""


class GradientStep(LocalStep):
    """The paper's step, with the loss linearised: one prox of G in the diagonal metric (L + σ)·M.

    x = prox(centre − M⁻¹(∇f(centre) + p)/(L + σ))
    """

    def __init__(self, smooth: SmoothCost, penalty: PenaltySum, metric: Metric) -> None:
        super().__init__(penalty, metric)
        self.smooth = smooth
        self.lipschitz = smooth.lipschitz(metric.diagonal)

    def take(self, centre: Array, sigma: float, price: Array) -> Array:
        return self.take_long(centre, sigma, price, centre, 1.0)

    def take_long(
        self, centre: Array, sigma: float, price: Array, gradient_at: Array, stretch: float
    ) -> Array:
        metric = (self.lipschitz + sigma) / stretch * self.metric.diagonal
        self.smooth.steepness.refuse_if_too_steep(gradient_at)
        slope = self.smooth.gradient(gradient_at) + price
        return self.penalty.prox(centre - slope / metric, metric)


class SplitStep(LocalStep):
    """Warm-started sweeps of over-relaxed ADMM between the loss, on x, and G, on a copy v.

    The constraint x = v has the multiplier ν and the diagonal ADMM penalty K = diag(κ):

        x ← argmin_x  f(x) + (p + ν)ᵀx + (σ/2)‖x − centre‖²_M + ‖x − v‖²_K/2
        x̂ = v + α·(x − v)
        v ← argmin_v  G(v) − νᵀv + ‖x̂ − v‖²_K/2
        ν ← ν + K(x̂ − v)

    Subclasses differ in how they find x.
    """

    def __init__(self, penalty: PenaltySum, metric: Metric, start: Array, effort: int) -> None:
        super().__init__(penalty, metric)
        self.effort = effort
        self.x = start.copy()
        self.copy = start.copy()
        self.multiplier = np.zeros(len(start))
        self.penalised = bool(penalty.touched().any())
        self._last_on_path: Array | None = None

    def set_penalty(self, penalty: PenaltySum) -> None:
        self.penalty = penalty
        self.penalised = bool(penalty.touched().any())

    def update_copy(self, kappa: Array) -> None:
        """The steps of v and ν."""
        relaxed = self.copy + _RELAXATION * (self.x - self.copy)
        centre = relaxed + self.multiplier / kappa
        accuracy = _PROX_ACCURACY / self.effort
        self.copy = self.penalty.prox(centre, kappa, accuracy, _PROX_STEPS * self.effort)
        self.multiplier = kappa * (centre - self.copy)

    def extrapolate(self, factor: float) -> None:
        now = np.stack((self.x, self.copy, self.multiplier))
        if self._last_on_path is not None:
            self.x, self.copy, self.multiplier = now + factor * (now - self._last_on_path)
        self._last_on_path = now.copy()


@kernel
def update_copy_in_place(penalty: SparseGroup, kappa: Array, x: Array, v: Array, nu: Array) -> None:
    """`SplitStep.update_copy`, for a G whose prox is compiled."""
    for j in range(len(x)):
        nu[j] += kappa[j] * (v[j] + _RELAXATION * (x[j] - v[j]))
    minimise(penalty, nu, kappa, v)
    for j in range(len(x)):
        nu[j] -= kappa[j] * v[j]
