"""A quadratic stand-in for a node's loss: xᵀ·hessian·x/2 + linear·x, one parabola per row."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.steps.passes import refit_parabolas
from dfal_workers.steps.smooth import SmoothCost

_STALE = 0.3


class FixedQuadratic:
    passes = 0
    """Over the rows, in each local step."""

    def __init__(self, hessian: Array, linear: Array) -> None:
        self.hessian, self.linear = hessian, linear

    def refit(self, x: Array) -> None:
        """Bring the linear part up to date near x."""

    def refresh(self, x: Array) -> bool:
        """Recompute the Hessian if the curvature has moved far from it, and say whether it had."""
        return False


class QuadraticModel(FixedQuadratic):
    """Exact for the squared loss, whose rounds therefore never read the rows."""

    def __init__(self, smooth: SmoothCost, start: Array) -> None:
        self._smooth = smooth
        exact = smooth.loss.quadratic or not smooth.weights.any()
        # A second pass in a round pays only while a pass costs less than the round around it.
        self.passes = 0 if exact else 2 if smooth.entries < 200_000 else 1
        _, gradient, t = smooth.evaluate(start)
        self._curvatures = smooth.loss.step_curvatures(t, smooth.y, smooth.weights)
        hessian = smooth.gram(smooth.weights * self._curvatures)
        super().__init__(hessian, gradient - hessian @ start)
        self._linears = smooth.first_order(t)[1] - self._curvatures * t
        self._fitted_at = start.copy()

    def refit(self, x: Array) -> None:
        smooth = self._smooth
        if not self.passes or np.array_equal(x, self._fitted_at):
            return
        self._fitted_at = np.full_like(x, np.nan)
        if smooth.targets is None:
            self.linear = smooth.gradient(x) - self.hessian @ x
            return
        raw = np.zeros(smooth.size)
        model = smooth.raw_model(x)
        parabolas = self._curvatures, self._linears
        total = refit_parabolas(smooth.rows, smooth.targets, model, parabolas, raw)
        self.linear = smooth.finish_sum(raw, total)

    def refresh(self, x: Array) -> bool:
        smooth = self._smooth
        if not self.passes or smooth.targets is None:
            return False
        t = smooth.predict(x)
        curvatures = smooth.loss.step_curvatures(t, smooth.y, smooth.weights)
        # A row with no curvature cannot resist a long step, so flatten parabolas only gradually.
        mean = float(smooth.weights @ curvatures / smooth.weights.sum())
        curvatures = curvatures.clip(0.05 * mean)
        curvatures = np.maximum(curvatures, self._curvatures / 5)
        drift = smooth.weights @ np.abs(curvatures - self._curvatures)
        if not drift > _STALE * (smooth.weights @ curvatures):
            return False
        hessian = smooth.gram(smooth.weights * curvatures)
        self._linears += (self._curvatures - curvatures) * t
        self.linear += (self.hessian - hessian) @ x
        self._curvatures, self.hessian = curvatures, hessian
        return True
