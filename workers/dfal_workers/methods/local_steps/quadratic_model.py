"""Quadratic models xᵀHx/2 + bᵀx of a node's loss, where H is `hessian` and b is `linear`.

A new H costs a Gram matrix and an inverse, so it is rare. b follows the iterate in every round.
"""

import numpy as np

from dfal_workers.arrays import Array, sum_rounding
from dfal_workers.sums.passes import refit_row_models
from dfal_workers.sums.profiled import expansion_of
from dfal_workers.sums.smooth import SmoothCost

_STALE = 0.3
"""A relative change of curvature. A smaller one slows the steps too little to repay a new H."""
_CHEAP_PASS = 200_000
"""Entries. A second pass in a round pays only while it costs less than the round around it."""
_LEAST_SHARE = 0.05
"""Of the rows' mean curvature. A row with none cannot resist a long step."""
_FASTEST_FLATTENING = 5
"""A row's curvature falls by at most this factor at a time, as the iterate may come back."""
_AFTER_OVERFLOW = 4
"""On H, which shortens the next step about as much."""
_MOST_OVERFLOWS = 12
"""After so many it is the neighbours that pull the node there, and H would grow without end."""
_LEAST_CURVATURE = 1e-6
"""For each row. Where the loss is flat, rounding could leave its Hessian indefinite."""
_TOO_FLAT = 1.5
"""The loss's curvature along a step, over the model's. From 2 on, steps would swing ever wider."""


class FixedQuadratic:
    passes = 0
    """Over the rows, in each local step."""

    def __init__(self, hessian: Array, linear: Array) -> None:
        self.hessian = hessian
        self.linear = linear

    def refit(self, x: Array) -> bool:
        """Bring the linear part up to date near x. Says whether the Hessian changed too."""
        return False

    def refresh(self, x: Array) -> bool:
        """Recompute the Hessian if the curvature has moved far from it, and say whether it had."""
        return False


class QuadraticModel(FixedQuadratic):
    """A quadratic b_r·t + D_r·t²/2 in each row's prediction t, so H = Aᵀ·diag(weights·D)·A.

    It is exact for the squared loss, whose rounds therefore never read the rows.
    """

    def __init__(self, smooth: SmoothCost, start: Array) -> None:
        self._smooth = smooth
        if smooth.loss.quadratic or not smooth.weights.any():
            self.passes = 0
        else:
            self.passes = 2 if smooth.entries < _CHEAP_PASS else 1
        _, gradient, t = smooth.evaluate(start)
        self._curvatures = smooth.loss.step_curvatures(t, smooth.y, smooth.weights)
        hessian = smooth.gram(smooth.weights * self._curvatures)
        super().__init__(hessian, gradient - hessian @ start)
        self._linears = smooth.first_order(t)[1] - self._curvatures * (t - smooth.offsets)
        self._fitted_at = start.copy()

    def refit(self, x: Array) -> bool:
        smooth = self._smooth
        if not self.passes or np.array_equal(x, self._fitted_at):
            return False
        x = smooth.steepness.drawn_back(x)
        self._fitted_at = np.full_like(x, np.nan)
        if smooth.targets is None:
            self.linear = smooth.gradient(x) - self.hessian @ x
            return False
        raw = np.zeros(smooth.size)
        w, shift = smooth.raw_model(x)
        total = refit_row_models(
            smooth.rows, smooth.targets, w, shift, self._curvatures, self._linears, raw
        )
        self.linear = smooth.finish_sum(raw, total)
        return False

    def refresh(self, x: Array) -> bool:
        smooth = self._smooth
        if not self.passes or smooth.targets is None or smooth.steepness.is_too_steep(x):
            return False
        t = smooth.predict(x)
        curvatures = smooth.loss.step_curvatures(t + smooth.offsets, smooth.y, smooth.weights)
        mean = float(smooth.weights @ curvatures / smooth.weights.sum())
        curvatures = curvatures.clip(_LEAST_SHARE * mean)
        curvatures = np.maximum(curvatures, self._curvatures / _FASTEST_FLATTENING)
        drift = smooth.weights @ np.abs(curvatures - self._curvatures)
        if not drift > _STALE * (smooth.weights @ curvatures):
            return False
        hessian = smooth.gram(smooth.weights * curvatures)
        # The model keeps its gradient at x.
        self._linears += (self._curvatures - curvatures) * t
        self.linear += (self.hessian - hessian) @ x
        self._curvatures = curvatures
        self.hessian = hessian
        return True


class JointModel(FixedQuadratic):
    """For a loss that is not separable: its Hessian, raised when a step shows it too flat.

    A step s that changes the gradient by y shows the curvature sᵀy. If that is well above sᵀHs,
    then H ← H + ∇²f(x) + yyᵀ/sᵀy. The last term alone has that curvature along s, as in BFGS.
    """

    passes = 2

    def __init__(self, smooth: SmoothCost, start: Array) -> None:
        self._smooth = smooth
        self._x = start.copy()
        self._overflows = 0
        """Those that have stiffened the present H."""
        self._gradient = smooth.gradient(start)
        self._floor = np.diag(
            _LEAST_CURVATURE * smooth.column_squares(smooth.weights) * smooth.scale**2
        )
        hessian = self._hessian_at(start)
        super().__init__(hessian, self._gradient - hessian @ start)

    def refit(self, x: Array) -> bool:
        value, gradient, _ = self._smooth.evaluate(x)
        s = x - self._x
        y = gradient - self._gradient
        if not np.isfinite(value + s @ y) or self._smooth.steepness.is_too_steep(x):
            # Too far to tell anything, so the tangent stays where it was.
            if self._overflows >= _MOST_OVERFLOWS:
                return False
            self._overflows += 1
            self.hessian = _AFTER_OVERFLOW * self.hessian
            self.linear = self._gradient - self.hessian @ self._x
            return True
        noise = sum_rounding(self._smooth.count) * value
        too_flat = bool(s @ y > _TOO_FLAT * s @ self.hessian @ s + noise)
        if too_flat:
            self.hessian = self.hessian + self._hessian_at(x) + np.outer(y, y) / (s @ y)
        self._x = x.copy()
        self._gradient = gradient
        self.linear = gradient - self.hessian @ x
        return too_flat

    def refresh(self, x: Array) -> bool:
        hessian = self._hessian_at(self._x)
        now = hessian.diagonal()
        before = self.hessian.diagonal()
        stale = bool((np.abs(now - before) > _STALE * now).any())
        if stale:
            self.hessian = hessian
            self._overflows = 0
        return stale

    def _hessian_at(self, x: Array) -> Array:
        return expansion_of(self._smooth, x).block(np.arange(len(x))) + self._floor
