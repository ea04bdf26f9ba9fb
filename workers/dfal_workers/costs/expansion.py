"""A node's loss to second order at one point: what checks and Newton's steps ask about."""

import numpy as np

from dfal_workers.arrays import EPSILON, Array, Indices
from dfal_workers.costs.smooth import SmoothCost
from dfal_workers.functions.builtin_loss import BuiltinLoss

_TERMS_ROUNDING = 8 * EPSILON
"""A few operations make each row's loss and conjugate."""


class Expansion:
    def __init__(self, smooth: SmoothCost, z: Array, smoothing: float | None = None) -> None:
        """With `smoothing`, even 0, it is the loss as Newton's method wants it: never straight."""
        self._smooth, self._smoothing = smooth, smoothing
        if smoothing is None:
            self.value, self.gradient, self._t = smooth.evaluate(z)
            _, self.slopes, self.bends = self._terms(self._t)
        else:
            self._t = smooth.predict(z)
            values, self.slopes, self.bends = self._terms(self._t)
            self.value = float(smooth.weights @ values)
            self.gradient = smooth.pull_back(smooth.weights * self.slopes)

    def _terms(self, t: Array) -> tuple[Array, Array, Array]:
        loss, y = self._smooth.loss, self._smooth.y
        if not isinstance(loss, BuiltinLoss):
            return loss.value(t, y), loss.derivative(t, y), loss.curvature(t, y)
        return loss.terms(t, y) if self._smoothing is None else loss.smoothed(t, y, self._smoothing)

    def columns(self, entries: Indices) -> Array:
        smooth = self._smooth
        weights = smooth.weights * self.bends
        if len(entries) > 1 and (smooth.dense or 2 * len(entries) > smooth.size):
            return smooth.gram(weights, entries)
        out = np.zeros((smooth.size, len(entries)))
        for k, entry in enumerate(entries):
            out[entry, k] = 1.0
            out[:, k] = smooth.pull_back(weights * self._along(out[:, k].copy()))
        return out

    def in_basis(self, entries: Indices, basis: Array) -> Array:
        smooth, total = self._smooth, np.zeros((basis.shape[1], basis.shape[1]))
        scaled = smooth.scale[entries, None] * basis
        for block in smooth.blocks(smooth.weights * self.bends, entries):
            images = block @ scaled
            total += images.T @ images
        return total

    def times(self, vector: Array) -> Array:
        """Hessian·vector, and last the vector's curvature, which that product would give badly."""
        change = self._along(vector)
        factors = self._smooth.weights * self.bends * change
        return np.append(self._smooth.pull_back(factors), factors @ change)

    def rises(self, step: Array, lengths: Array) -> Array:
        change, base = self._along(step), self._terms(self._t)[0]
        rises = (
            self._terms(self._t + a * change)[0] - base - a * self.slopes * change for a in lengths
        )
        return np.array([self._total(rise) for rise in rises])

    def fenchel_gap(self, model: Array, correction: Array, shrink: float) -> Array:
        """The model's loss, and Σ loss(t) + loss*(u) − u·t. That is NaN without a conjugate."""
        smooth = self._smooth
        loss, t, y = smooth.loss, smooth.predict(model), smooth.y
        u = shrink * (self.slopes - self.bends * self._along(correction))
        if isinstance(loss, BuiltinLoss) and loss.of_residual:
            t, y = t - y, np.zeros_like(y)  # Or a large target would cancel the digits away.
        values, conjugates = loss.value(t, y), loss.conjugate(u, y)
        if conjugates is None:
            return np.array([self._total(values), np.nan])
        rounding = _TERMS_ROUNDING * (np.abs(conjugates) + np.abs(u * t))
        gaps = values + conjugates - u * t + rounding
        return np.array([self._total(values), self._total(np.where(np.isnan(gaps), np.inf, gaps))])

    def _total(self, terms: Array) -> float:
        """Rows that are held out may be infinite."""
        weights = self._smooth.weights
        return float(weights @ np.where(weights > 0, terms, 0.0))

    def _along(self, step: Array) -> Array:
        """The change of the predictions. For the intercept alone, the rows need not be read."""
        smooth = self._smooth
        if step[:-1].any():
            return smooth.predict(step)
        return np.full(smooth.count, smooth.scale[-1] * step[-1])
