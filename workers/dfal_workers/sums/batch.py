"""A faster way to the sums of a separable loss: all models at once, a block of rows at a time.

The models are in the columns' own units, as `BeginNewton` leaves them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.linear import linear_predictor, used_columns
from dfal_workers.model.losses.base import Terms
from dfal_workers.protocol.loss import Checks, CheckSums, Expansions, ExpansionSums, Models, Points
from dfal_workers.sums import passes
from dfal_workers.sums.expansion import fenchel_terms, verification_terms
from dfal_workers.sums.hessian_block import KeptHessian, hessian_block, packed
from dfal_workers.sums.loss_sums import HessianOperator, LocalLoss
from dfal_workers.sums.row_access import Rows

_BLOCK_ENTRIES = 2**20
"""A block of dense rows this size is still in the cache when it is used again."""
_BLOCK_PREDICTIONS = 2**15
"""So are the several arrays of this size that a loss makes of the block's predictions."""
_LEAST_ROWS = 64
"""In a smaller block, the calls would cost more than the arithmetic."""


class _Block(NamedTuple):
    """Some consecutive rows. `y` and `weights` have a row for each model."""

    span: slice
    rows: Rows
    y: Array
    weights: Array


class BatchedLoss(LocalLoss):
    """It takes the requests that the method `newton` makes, and leaves others to its base."""

    def _expand(self, asked: Expansions) -> ExpansionSums:
        at = asked.at
        if asked.thorough or asked.basis is not None or at.expected:
            return super()._expand(asked)
        models = self._for_stored_rows(at.models)
        losses = np.zeros(len(models))
        gradients = np.zeros_like(models)
        hessians = [np.zeros((len(entries), len(entries))) for entries in asked.blocks]
        for block in self._blocks(at.left_out, asked.thinning):
            curvatures = self._add_tangents(block, models, at.smoothings, losses, gradients)
            count = curvatures.shape[1]
            for k, (entries, stride) in enumerate(zip(asked.blocks, asked.strides, strict=True)):
                part = hessian_block(block.rows, self.smooth.mean, entries, curvatures[k], stride)
                if stride > 1:
                    part *= count / len(range(0, count, stride))
                hessians[k] += part
        triangles = np.concatenate([packed(hessian) for hessian in hessians])
        return ExpansionSums(losses, self._centred(gradients), triangles, None)

    def _check(self, asked: Checks) -> CheckSums:
        if asked.steps is not None or asked.shrinks is not None or asked.origins.expected:
            return super()._check(asked)
        loss = self.smooth.loss
        origins = self._for_stored_rows(asked.origins.models)
        models = origins if asked.models is None else self._for_stored_rows(asked.models)
        losses, gaps, absolute_slopes, halved = np.zeros((4, len(models)))
        gradients = np.zeros_like(models)
        verifications = np.zeros((len(asked.reported), 4))
        scores = np.zeros((len(self._sizes), len(models), 2))
        for block in self._blocks(asked.origins.left_out):
            # u = u₀ + D·A·step
            t = t_origin = self._predict(block, origins)
            slopes, curvatures = self._derivatives(block, t_origin, asked.origins.smoothings)
            u = slopes
            if asked.models is not None:
                t = self._predict(block, models)
                u = slopes + curvatures * (t - t_origin)
            if loss.recedes:
                can_recede = (block.weights > 0) & (loss.recession(block.y[0]) != 0)
                halved += (can_recede & ~(u / slopes > 0.5)).any(axis=1)

            row_losses, row_gaps = self._fenchel(block, t, u)
            outside = np.isinf(row_gaps)
            if outside.any():
                # Beyond the conjugate's domain. The row's true slope is always within it.
                true_slopes = self._derivatives(block, t)[0]
                u = np.where(outside, true_slopes, u)
                row_losses, row_gaps = self._fenchel(block, t, u)

            weighted_slopes = _weighted(block.weights, u)
            self._add_adjoint(block, weighted_slopes, gradients)
            losses += _totals(block.weights, row_losses)
            gaps += _totals(block.weights, row_gaps)
            absolute_slopes += np.abs(weighted_slopes).sum(axis=1)
            if asked.score_held_out:
                self._add_held_out(block, row_losses, scores)
            if asked.reported:
                verifications += self._verify_block(block, asked, t[asked.reported])
        return CheckSums(
            losses=losses,
            gaps=gaps,
            without_conjugate=0,
            gradients=self._centred(gradients),
            absolute_slopes=absolute_slopes,
            halved=halved,
            verifications=verifications,
            held_out=self._by_node(scores) if asked.score_held_out else {},
            site_intercepts={},
        )

    def _hessian(self, at: Points, entries: Indices) -> HessianOperator:
        model = self._for_stored_rows(at.models)
        curvatures = np.zeros(self.smooth.count)
        for block in self._blocks(at.left_out):
            own = self._derivatives(block, self._predict(block, model), at.smoothings)[1]
            curvatures[block.span] = _weighted(block.weights, own)[0]
        return KeptHessian(self.smooth, entries, curvatures)

    def _add_tangents(
        self, block: _Block, models: Array, widths: Array | None, losses: Array, gradients: Array
    ) -> Array:
        """Gives the rows' weighted curvatures."""
        targets = self.smooth.targets
        small = self.smooth.entries < _BLOCK_ENTRIES
        if targets is None or len(models) > 1 or small or widths is not None:
            values, slopes, curvatures = self._terms(block, self._predict(block, models), widths)
            losses += _totals(block.weights, values)
            self._add_adjoint(block, _weighted(block.weights, slopes), gradients)
            return _weighted(block.weights, curvatures)
        # One model on many rows is bound by memory, so a compiled pass reads each row once.
        offsets = targets.offsets[block.span]
        targets = targets._replace(y=block.y[0], weights=block.weights[0], offsets=offsets)
        t = np.empty_like(block.y)
        loss, total_slope = passes.loss_and_gradient(
            block.rows, targets, models[0], models[0, -1], t[0], gradients[0]
        )
        losses[0] += loss
        gradients[0, -1] += total_slope
        return _weighted(block.weights, self._derivatives(block, t)[1])

    def _add_held_out(self, block: _Block, row_losses: Array, scores: Array) -> None:
        held = self.smooth.weights[block.span] - block.weights
        cuts = np.minimum(np.maximum(self._cuts - block.span.start, 0), held.shape[1])
        present = cuts[1:] > cuts[:-1]
        starts = cuts[:-1][present]
        scores[present, :, 0] += np.add.reduceat(_weighted(held, row_losses), starts, axis=1).T
        scores[present, :, 1] += np.add.reduceat(held, starts, axis=1).T

    def _verify_block(self, block: _Block, asked: Checks, t_solved: Array) -> Array:
        assert asked.returned is not None
        smooth = self.smooth
        returned = self.in_full(asked.returned)
        all_rows = t_solved.shape[1] == smooth.count
        rows: Any = smooth.shard.X if all_rows else smooth.shard.X[block.span]
        t = linear_predictor(rows, returned[:, :-1].T, returned[:, -1]).T
        t = t + smooth.offsets[block.span]
        y = np.tile(smooth.shard.y[block.span], len(t))
        weights = block.weights[asked.reported]
        apart = t - smooth.layout.target_mean - t_solved
        terms = verification_terms(smooth.loss, t.ravel(), y, weights.ravel(), apart.ravel())
        return _totals(weights, terms.reshape(-1, *t.shape)).T

    def _blocks(self, left_out: Indices, thinning: int = 1) -> Iterator[_Block]:
        """With thinning, the first rows of each stretch take the weight of all of it."""
        smooth = self.smooth
        size = _BLOCK_PREDICTIONS // len(left_out)
        if smooth.dense:
            size = min(size, _BLOCK_ENTRIES // smooth.size)
        stretch = max(size, _LEAST_ROWS) * thinning
        for start in range(0, smooth.count, stretch):
            stands_for = min(stretch, smooth.count - start)
            span = slice(start, start + -(-stands_for // thinning))
            weights = smooth.weights[None, span].repeat(len(left_out), axis=0)
            if self._folds is not None:
                weights *= self._folds[span] != left_out[:, None]
            if thinning > 1:
                weights *= stands_for / weights.shape[1]
            y = smooth.y[None, span].repeat(len(left_out), axis=0)
            yield _Block(span, self._rows_in(span), y, weights)

    def _rows_in(self, span: slice) -> Rows:
        if self.smooth.dense:
            return self.smooth.rows[span]
        data, indices, indptr = self.smooth.rows
        return data, indices, indptr[span.start : span.stop + 1]

    def _for_stored_rows(self, models: Models) -> Array:
        """In full, with the last entry as the shift that applies to rows that are not centred."""
        full = self.in_full(models) * self.smooth.scale
        full[:, -1] -= full[:, :-1] @ self.smooth.mean
        return full

    def _centred(self, sums: Array) -> Array:
        """From Σ u·a and Σ u to Σ u·(a − mean), in place."""
        sums[:, :-1] -= sums[:, -1:] * self.smooth.mean
        return sums

    def _predict(self, block: _Block, models: Array) -> Array:
        if self.smooth.dense:
            used = used_columns(models[:, :-1].T)
            t: Array = models[:, :-1][:, used] @ block.rows[:, used].T
        else:
            t = np.empty_like(block.weights)
            for model, out in zip(models, t, strict=True):
                passes.multiply(block.rows, model, out)
        t += models[:, -1:]
        return t if self.smooth.shard.offsets is None else t + self.smooth.offsets[block.span]

    def _add_adjoint(self, block: _Block, factors: Array, sums: Array) -> None:
        sums[:, -1] += factors.sum(axis=1)
        if self.smooth.dense:
            sums[:, :-1] += factors @ block.rows
            return
        for own, out in zip(factors, sums, strict=True):
            passes.multiply_transposed(block.rows, own, out)

    def _terms(self, block: _Block, t: Array, widths: Array | None) -> Terms:
        """A loss takes plain vectors, so the models' rows go end to end."""
        loss = self.smooth.loss
        y = block.y.ravel()
        weights = block.weights.ravel()
        if widths is None:
            values, slopes, curvatures = loss.terms(t.ravel(), y, weights)
        else:
            width = widths.repeat(t.shape[1])
            values, slopes, curvatures = loss.smoothed(t.ravel(), y, weights, width)
        return values.reshape(t.shape), slopes.reshape(t.shape), curvatures.reshape(t.shape)

    def _derivatives(
        self, block: _Block, t: Array, widths: Array | None = None
    ) -> tuple[Array, Array]:
        if widths is not None:
            return self._terms(block, t, widths)[1:]
        flat = (each.ravel() for each in (t, block.y, block.weights))
        slopes, curvatures = self.smooth.loss.derivatives(*flat)
        return slopes.reshape(t.shape), curvatures.reshape(t.shape)

    def _fenchel(self, block: _Block, t: Array, u: Array) -> tuple[Array, Array]:
        flat = (each.ravel() for each in (t, block.y, block.weights, u))
        values, gaps = fenchel_terms(self.smooth.loss, *flat)
        assert gaps is not None
        return values.reshape(t.shape), gaps.reshape(t.shape)


def _weighted(weights: Array, terms: Array) -> Array:
    """Rows that are left out may be infinite."""
    products = weights * terms
    return products if np.isfinite(products.sum()) else np.where(weights > 0, products, 0.0)


def _totals(weights: Array, terms: Array) -> Array:
    totals: Array = np.vecdot(weights, terms)
    return totals if np.isfinite(totals).all() else _weighted(weights, terms).sum(axis=-1)
