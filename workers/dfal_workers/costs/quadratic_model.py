"""A quadratic stand-in for a node's loss: xᵀ·hessian·x/2 + tilt·x, one parabola per row."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.costs.passes import refit_parabolas
from dfal_workers.costs.smooth import SmoothCost
from dfal_workers.functions.squared import Squared

_STALE = 0.3


class FixedQuadratic:
    passes = 0
    """Over the rows, in each local step."""

    def __init__(self, hessian: Array, tilt: Array) -> None:
        self.hessian, self.tilt = hessian, tilt

    def refit(self, x: Array) -> None:
        """Bring the tilt up to date near x."""

    def refresh(self, x: Array) -> bool:
        """Recompute the Hessian if the curvature has moved far from it, and say whether it had."""
        return False


class QuadraticModel(FixedQuadratic):
    """Exact for the squared loss, whose rounds therefore never read the rows."""

    def __init__(self, smooth: SmoothCost, start: Array) -> None:
        self._smooth = smooth
        exact = isinstance(smooth.loss, Squared) or not smooth.weights.any()
        # A second pass in a round pays only while a pass costs less than the round around it.
        self.passes = 0 if exact else 2 if smooth.entries < 200_000 else 1
        _, gradient, t = smooth.evaluate(start)
        self._bends = smooth.bends(t)
        hessian = smooth.gram(smooth.weights * self._bends)
        super().__init__(hessian, gradient - hessian @ start)
        self._tilts = smooth.loss.derivative(t, smooth.y) - self._bends * t
        self._fitted_at = start.copy()

    def refit(self, x: Array) -> None:
        smooth = self._smooth
        if not self.passes or np.array_equal(x, self._fitted_at):
            return
        self._fitted_at = np.full_like(x, np.nan)
        if smooth.targets is None:
            self.tilt = smooth.gradient(x) - self.hessian @ x
            return
        raw = np.zeros(smooth.size)
        model = smooth.raw_model(x)
        total = refit_parabolas(smooth.rows, smooth.targets, *model, self._bends, self._tilts, raw)
        self.tilt = smooth.finish_sum(raw, total)

    def refresh(self, x: Array) -> bool:
        smooth = self._smooth
        if not self.passes or smooth.targets is None:
            return False
        t = smooth.predict(x)
        bends = smooth.bends(t)
        # A row with no bend cannot resist a long step, so flatten the parabolas only gradually.
        bends = np.maximum(bends, 0.05 * float(smooth.weights @ bends / smooth.weights.sum()))
        bends = np.maximum(bends, self._bends / 5)
        drift = smooth.weights @ np.abs(bends - self._bends)
        if not drift > _STALE * (smooth.weights @ bends):
            return False
        hessian = smooth.gram(smooth.weights * bends)
        self._tilts += (self._bends - bends) * t
        self.tilt += (self.hessian - hessian) @ x
        self._bends, self.hessian = bends, hessian
        return True
