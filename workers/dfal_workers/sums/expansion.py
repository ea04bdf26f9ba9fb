"""A node's loss to second order at one point, and the dual points that can be made from that.

As in `docs/method.md`, t = A·z holds the rows' predictions, u their slopes and D their curvatures.
"""

from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import EPSILON, Array, Indices
from dfal_workers.model.losses.base import ShardLoss, Terms
from dfal_workers.sums.smooth import SmoothCost

_TERMS_ROUNDING = 8 * EPSILON
"""A few operations make each row's loss and conjugate."""
JOINT_ROUNDING = 64 * EPSILON
"""Where the loss is not separable, the gap is a difference of two whole losses."""
_FEW_COLUMNS = 4
"""Up to one column in so many, products with the Hessian cost less than all of it."""


def fenchel_terms(
    loss: ShardLoss, t: Array, y: Array, weights: Array, u: Array
) -> tuple[Array, Array | None]:
    """For each row, loss(t), and if the loss has a conjugate, loss(t) + loss*(u) − u·t."""
    if loss.of_residual:
        t = t - y  # Or a large target would cancel the digits away.
        y = np.zeros_like(y)
    values = loss.first_order(t, y, weights)[0]
    conjugates = loss.conjugate(u, y)
    if conjugates is None:
        return values, None
    products = u * t
    rounding = _TERMS_ROUNDING * (np.abs(conjugates) + np.abs(products))
    gaps = values + conjugates - products + rounding
    gaps[np.isnan(gaps)] = np.inf
    return values, gaps


def verification_terms(loss: ShardLoss, t: Array, y: Array, weights: Array, apart: Array) -> Array:
    """For each row: loss(t), D·apart²/2, |u| and |u·t|. The solver predicts t − apart."""
    values, slopes, curvatures = loss.terms(t, y, weights)
    curvature = loss.curvature_bound if loss.curvature_bound < np.inf else curvatures
    return np.array((values, 0.5 * curvature * apart**2, np.abs(slopes), np.abs(slopes * t)))


def verification_sums(
    smooth: SmoothCost, given: Array, solved: Array, site_intercepts: dict[int, float]
) -> Array:
    """For one model, in the user's units and in the solver's."""
    loss = smooth.loss
    t = smooth.fitted_as_given(given, site_intercepts)
    apart = loss.centred(t, smooth.y, t - smooth.layout.target_mean - smooth.fitted(solved))
    y = smooth.shard.y if loss.of_residual else smooth.y
    terms = verification_terms(loss, t, y, smooth.weights, apart)
    return np.asarray(np.where(smooth.weights > 0, terms, 0.0) @ smooth.weights)


class RowDual(NamedTuple):
    """The rows' side of a dual point u, against a model's predictions t."""

    loss: float
    gap: float | None
    """At least Σ weight·(loss(t) + loss*(θ₀u) − θ₀u·t). None if the loss has no conjugate."""
    weighted_slopes: Array
    """weight·u."""
    fall: float
    """The largest share by which a row's slope has fallen, if its loss can fall for ever."""


class LocalExpansion:
    def __init__(
        self, smooth: SmoothCost, z: Array, smoothing: float | None = None, expected: bool = False
    ) -> None:
        self.smooth = smooth
        self.smoothing = smoothing
        self.weights = smooth.weights
        self._expand(z)
        if expected:
            self.curvatures = smooth.loss.information(self.t, smooth.y, smooth.weights)

    def _expand(self, z: Array) -> None:
        smooth = self.smooth
        if self.smoothing is None and smooth.targets is not None:
            self.value, self.gradient, self.t = smooth.evaluate(z)
            _, self.slopes, self.curvatures = self._terms(self.t)
        else:
            self.t = smooth.fitted(z)
            values, self.slopes, self.curvatures = self._terms(self.t)
            self.value = float(smooth.weights @ values)
            self.gradient = smooth.adjoint(smooth.weights * self.slopes)

    def _terms(self, t: Array) -> Terms:
        smooth = self.smooth
        if self.smoothing is None:
            return smooth.loss.terms(t, smooth.y, smooth.weights)
        return smooth.loss.smoothed(t, smooth.y, smooth.weights, self.smoothing)

    def magnitudes(self) -> list[float]:
        """Σ weight·|u|, Σ weight·u² and Σ weight·D."""
        by_row = np.abs(self.slopes), self.slopes**2, self.curvatures
        return [float(self.weights @ terms) for terms in by_row]

    def along(self, step: Array) -> Array:
        """A·step, less any part that leaves the loss as it is."""
        smooth = self.smooth
        if not smooth.loss.separable:
            return smooth.loss.centred(self.t, smooth.y, smooth.predict(step))
        if step[:-1].any():
            return smooth.predict(step)
        return np.full(smooth.count, smooth.scale[-1] * step[-1])  # The rows need not be read.

    def _hessian_times(self, change: Array) -> Array:
        """weight·D·change, where D is a matrix if the loss is not separable."""
        smooth = self.smooth
        if smooth.loss.separable:
            return np.asarray(smooth.weights * self.curvatures * change)
        return smooth.loss.hessian_times(self.t, smooth.y, smooth.weights, change)

    def times(self, vector: Array) -> tuple[Array, float]:
        """H·vector and vectorᵀ·H·vector, for the Hessian H = Aᵀ·weight·D·A."""
        change = self.along(vector)
        response = self._hessian_times(change)
        return self.smooth.adjoint(response), float(response @ change)

    def columns(self, entries: Indices) -> Array:
        """H[:, entries]."""
        smooth = self.smooth
        at_once = len(entries) > 1 and (smooth.dense or 2 * len(entries) > smooth.size)
        if at_once and smooth.separable:
            return smooth.gram(smooth.weights * self.curvatures, entries)
        if not smooth.separable and _FEW_COLUMNS * len(entries) > smooth.size:
            return self.block(np.arange(smooth.size))[:, entries]
        columns = np.empty((smooth.size, len(entries)))
        for k, entry in enumerate(entries):
            unit = np.zeros(smooth.size)
            unit[entry] = 1.0
            columns[:, k] = self.times(unit)[0]
        return columns

    def block(self, entries: Indices) -> Array:
        """H[entries, entries]."""
        smooth = self.smooth
        if smooth.separable:
            return self.in_basis(entries, np.eye(len(entries)))
        total = np.zeros((len(entries), len(entries)))
        for arguments, places in smooth.pieces(self.t, entries):
            total[places[:, None], places] += smooth.loss.gram(*arguments)
        scale = smooth.scale[entries]
        return np.asarray(total * scale * scale[:, None])

    def in_basis(self, entries: Indices, basis: Array) -> Array:
        """basisᵀ·H[entries, entries]·basis, with the basis applied to each row before the sum."""
        smooth = self.smooth
        if not smooth.loss.separable:
            steps = np.zeros((basis.shape[1], smooth.size))
            steps[:, entries] = basis.T
            changes = [self.along(step) for step in steps]
            return np.asarray(np.inner(changes, [self._hessian_times(each) for each in changes]))
        total = np.zeros((basis.shape[1], basis.shape[1]))
        scaled = smooth.scale[entries, None] * basis
        for block in smooth.blocks(smooth.weights * self.curvatures, entries):
            images = block @ scaled
            total += images.T @ images
        return total

    def score_squares(self, entries: Indices, basis: Array) -> Array:
        """Σ ssᵀ over the rows' scores s on these entries, in that basis."""
        total = np.zeros((basis.shape[1], basis.shape[1]))
        scaled = self.smooth.scale[entries, None] * basis
        for arguments, places in self.smooth.pieces(self.t, entries):
            scores = scaled[places].T @ self.smooth.loss.row_scores(*arguments)
            total += scores @ scores.T
        return total

    def dual_point(self, t: Array, change: Array, shrink: float = 1.0) -> RowDual:
        """u = u₀ + D·change: the slopes that this change of the predictions leads to from here."""
        smooth = self.smooth
        if smooth.loss.separable:
            return self._dual_of_rows(t, self.slopes + self.curvatures * change, shrink)
        loss = self._total(smooth.first_order(t)[0])
        weighted = self.weights * self.slopes + self._hessian_times(change)
        here = smooth.loss.fenchel_gap(self.t, smooth.y, self.weights, change)
        if here is None:
            return RowDual(loss, None, weighted, 0.0)
        # The gap against the predictions here, and then what moving them to t adds.
        gap = here.gap + loss - self.value - float(weighted @ (t - self.t))
        gap += JOINT_ROUNDING * (loss + self.value + float(np.abs(weighted) @ np.abs(t)))
        # The conjugate is convex and at most 0 at 0, which bounds it at the shrunken point.
        gap = shrink * gap + (1 - shrink) * loss
        return RowDual(loss, gap if gap < np.inf else np.inf, weighted, here.fall)

    def _dual_of_rows(self, t: Array, u: Array, shrink: float) -> RowDual:
        loss = self.smooth.loss
        y = self.smooth.y
        values, gaps = fenchel_terms(loss, t, y, self.weights, shrink * u)
        fall = 0.0
        if loss.recedes:
            can_recede = (self.weights > 0) & (loss.recession(y) != 0)
            falls = np.nan_to_num(1 - u / self.slopes, nan=1.0)
            fall = float(falls[can_recede].max(initial=0))
        gap = None if gaps is None else self._total(gaps)
        return RowDual(self._total(values), gap, self._weighted(u), fall)

    def _weighted(self, terms: Array) -> Array:
        """Rows that have no weight may be infinite."""
        return np.where(self.weights > 0, self.weights * terms, 0.0)

    def _total(self, terms: Array) -> float:
        return float(self.weights @ np.where(self.weights > 0, terms, 0.0))
