"""A node's summed loss as a function of the model, in the solver's coordinates."""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.design.shard import Shard
from dfal_workers.linear import linear_predictor
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.losses.base import RowLoss, ShardLoss
from dfal_workers.sums import passes
from dfal_workers.sums.row_access import Rows
from dfal_workers.sums.row_loss import Targets

_SMALL_SHARD = 2**17
"""Entries, or 1 MB. A centred copy of so few costs little memory, and saves work in each pass."""
_BLOCK_ENTRIES = 2**17
"""A block of 1 MB stays in the cache while it is used."""
_LEAST_BLOCK_ROWS = 64
"""However wide the rows are. With fewer, a product of blocks is bound by memory traffic."""
_LANCZOS_TOLERANCE = 1e-3
"""A Lipschitz constant only sets a step's length, so more digits would not repay their passes."""
_LANCZOS_MARGIN = 1.00625
"""The estimate comes from below, so it is raised by several times the tolerance."""


def stored_rows(matrix: Any) -> Rows:
    """Read-only views, so that one compiled kernel serves our arrays and those of Ray's store."""
    if isinstance(matrix, np.ndarray):
        return _read_only(matrix)
    unsigned = f"u{matrix.indices.itemsize}"
    indices = matrix.indices.view(unsigned)
    indptr = matrix.indptr.astype(np.uint64)
    return _read_only(matrix.data), _read_only(indices), _read_only(indptr)


def _read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


def _with_centred(matrix: Any, columns: Indices, means: Array) -> Any:
    """A column that lies far from zero has hardly any zeros, so the matrix stays as sparse."""
    rows = matrix.shape[0]
    starts = len(columns) * np.arange(rows + 1)
    csr = np.tile(means, rows), np.tile(columns, rows), starts
    return matrix - type(matrix)(csr, shape=matrix.shape)


def _block_rows(width: int) -> int:
    return max(_BLOCK_ENTRIES // max(width, 1), _LEAST_BLOCK_ROWS)


def _centred_block(rows: Any, mean: Array, factors: Array) -> Array:
    rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
    block = np.empty((len(rows), len(mean) + 1))
    passes.centre_rows(stored_rows(rows), mean, 1.0, factors, block)
    return block


class Piece(NamedTuple):
    """Rows whose loss depends on no others, and some dense columns of them."""

    arguments: tuple[Array, Array, Array, Array, Indices]
    """For a loss's `gram`."""
    places: Indices
    """Of those columns, among the entries that were asked for."""


class SteepnessCheck:
    """Asked before a local step evaluates the loss. A site's policy puts its own in its place."""

    def is_too_steep(self, z: Array) -> bool:
        return False

    def drawn_back(self, z: Array) -> Array:
        """z itself, or else a model on the way to it that is not too steep."""
        return z

    def refuse_if_too_steep(self, z: Array) -> None:
        """For a step that has no way back from there."""


class SmoothCost:
    """f(z) = Σ weights·loss(A·z + offsets, y), with A = [X − mean, 1]·diag(scale).

    A is never formed: the passes read the stored rows X, and centring and scaling act on vectors.
    """

    def __init__(self, shard: Shard, weights: Array, loss: ShardLoss, layout: ModelLayout) -> None:
        self.matrix: Any = shard.X
        self.shard = shard
        self.loss = loss
        self.layout = layout
        self.mean = layout.centre
        self.scale = layout.scale
        self.dense = isinstance(self.matrix, np.ndarray)
        self.entries = int(self.matrix.size)
        far = layout.far_from_zero
        if self.dense and self.mean.any() and (len(far) or self.entries <= _SMALL_SHARD):
            self.matrix = self.matrix - self.mean
            self.mean = np.zeros_like(self.mean)
        elif len(far):
            self.matrix = _with_centred(self.matrix, far, self.mean[far])
            self.mean[far] = 0.0
        self._centred = not self.mean.any()
        self.rows = stored_rows(self.matrix)
        self.y = shard.y - layout.target_mean
        self.weights = weights
        self.count = len(self.y)
        self.size = len(self.scale)
        self.offsets = np.zeros(self.count) if shard.offsets is None else shard.offsets
        self.steepness = SteepnessCheck()
        self.targets = None
        if isinstance(loss, RowLoss):
            self.targets = Targets(self.y, weights, self.offsets, loss.Parameters(**vars(loss)))

    @property
    def separable(self) -> bool:
        """Whether each row's part of it depends on that row alone."""
        return self.loss.separable

    def with_weights(self, weights: Array) -> Self:
        """The rows are shared."""
        cost = copy.copy(self)
        cost.weights = weights
        if self.targets is not None:
            cost.targets = self.targets._replace(weights=weights)
        return cost

    def raw_model(self, z: Array) -> tuple[Array, float]:
        """The w and shift for which A·z = X·w + shift."""
        w = self.scale * z
        return w[:-1], float(w[-1] if self._centred else w[-1] - self.mean @ w[:-1])

    def finish_sum(self, raw: Array, total: float) -> Array:
        """Turn Xᵀu (with a spare last entry) and Σu into Aᵀu, in place."""
        if not self._centred:
            raw[:-1] -= total * self.mean
        raw[-1] = total
        raw *= self.scale
        return raw

    def fitted(self, z: Array) -> Array:
        """The predictions with their offsets."""
        return self.predict(z) if self.shard.offsets is None else self.predict(z) + self.offsets

    def site_intercepts(self, given: Array, solved: Array) -> dict[int, float]:
        """By node, if each has its own. The model is in the user's units, and in the solver's."""
        return {}

    def fitted_as_given(self, model: Array, site_intercepts: dict[int, float]) -> Array:
        """For a model in the user's units, by the route of `dfal.predict`."""
        coefficients, intercepts = self.layout.by_output(model)
        t = linear_predictor(self.shard.X, coefficients.T, intercepts)
        return (t + self.offsets[:, None]).T.ravel()

    def predict(self, z: Array) -> Array:
        """A·z."""
        w, shift = self.raw_model(z)
        predictions = np.empty(self.count)
        passes.multiply(self.rows, w, predictions)
        predictions += shift
        return predictions

    def adjoint(self, factors: Array) -> Array:
        """Aᵀ·factors."""
        raw = np.zeros(self.size)
        passes.multiply_transposed(self.rows, factors, raw)
        return self.finish_sum(raw, float(factors.sum()))

    def first_order(self, t: Array) -> tuple[Array, Array]:
        return self.loss.first_order(t, self.y, self.weights)

    def value(self, z: Array) -> float:
        return float(self.weights @ self.first_order(self.fitted(z))[0])

    def evaluate(self, z: Array) -> tuple[float, Array, Array]:
        """f(z), ∇f(z) = Aᵀ(weights·loss′(t)), and the predictions t = A·z + offsets."""
        if self.targets is None:
            t = self.fitted(z)
            values, slopes = self.first_order(t)
            return float(self.weights @ values), self.adjoint(self.weights * slopes), t
        t = np.empty(self.count)
        raw = np.zeros(self.size)
        w, shift = self.raw_model(z)
        value, total = passes.loss_and_gradient(self.rows, self.targets, w, shift, t, raw)
        return value, self.finish_sum(raw, total), t

    def gradient(self, z: Array) -> Array:
        return self.evaluate(z)[1]

    def held_out(self, t: Array, weights: Array) -> tuple[Array, Array]:
        """For each row that has these `weights` and none here, its loss and its weight."""
        training = weights * (self.weights > 0)
        losses = self.loss.held_out(t, self.y, weights, training)
        return losses, (weights - training) / self.layout.outputs

    def margins(self, direction: Array) -> Array:
        return self.loss.margins(self.predict(direction), self.y, self.weights)

    def blocks(self, row_weights: Array, entries: Indices | None = None) -> Iterator[Array]:
        """All centred rows, or these entries of them, each times the root of its weight."""
        roots = np.sqrt(row_weights)
        matrix = self.matrix
        mean = self.mean
        if entries is not None:
            features = entries[entries < self.size - 1]
            matrix = matrix if self.dense else matrix[:, features]
            mean = mean[features]
        step = _block_rows(len(mean) + 1)
        for start in range(0, self.count, step):
            rows = matrix[start : start + step]
            if entries is not None and self.dense:
                rows = rows.take(features, axis=1)
            block = _centred_block(rows, mean, roots[start : start + step])
            yield block if entries is None else block[:, : len(entries)]

    def gram(self, row_weights: Array, entries: Indices | None = None) -> Array:
        """Aᵀ·diag(row_weights)·A, or some of its columns, a block of rows at a time."""
        if entries is not None and 2 * len(entries) > self.size:
            return self.gram(row_weights)[:, entries]
        columns = slice(None) if entries is None else entries
        total = np.zeros((self.size, len(self.scale[columns])))
        for block in self.blocks(row_weights):
            total += block.T @ (block if entries is None else block[:, entries])
        return total * self.scale[columns] * self.scale[:, None]

    def centred_columns(self, entries: Indices, span: slice = slice(None)) -> Array:
        """Of A, unscaled and dense, each as a row."""
        features = entries[entries < len(self.mean)]
        rows = (
            self.matrix[span].take(features, axis=1)
            if self.dense
            else self.matrix[span][:, features].toarray()
        )
        columns = np.ones((len(entries), len(rows)))
        np.subtract(rows.T, self.mean[features, None], out=columns[: len(features)])
        return columns

    def spans(self, width: int) -> Iterator[slice]:
        """Blocks of rows that fit the cache at this width, unless the loss needs all at once."""
        step = _block_rows(width) if self.loss.separable else max(self.count, 1)
        return (slice(start, start + step) for start in range(0, self.count, step))

    def pieces(self, t: Array, entries: Indices) -> Iterator[Piece]:
        outputs = np.zeros(len(entries), np.intp)
        for span in self.spans(len(entries)):
            columns = self.centred_columns(entries, span)
            arguments = t[span], self.y[span], self.weights[span], columns, outputs
            yield Piece(arguments, np.arange(len(entries)))

    def column_squares(self, row_weights: Array) -> Array:
        """The diagonal of `gram`, unscaled."""
        squares = passes.deviations(self.rows, row_weights, self.mean)[1]
        return np.append(squares, row_weights.sum())

    def lipschitz(self, diagonal: Array, margin: float = _LANCZOS_MARGIN) -> float:
        """The gradient's Lipschitz constant in a diagonal metric M, by the Lanczos method.

        L = sup loss″ · λ_max(M⁻¹·Aᵀ·diag(weights)·A)
        """
        from scipy.sparse.linalg import LinearOperator, eigsh

        def times(vector: Array) -> Array:
            return np.asarray(root * self.adjoint(self.weights * self.predict(root * vector)))

        root = 1 / np.sqrt(diagonal)
        start = np.random.default_rng(0).standard_normal(self.size)
        largest = float(np.abs(times(start)).max() / np.abs(start).max())
        if self.size > 1 and 0 < largest < math.inf:
            scaled = LinearOperator((self.size,) * 2, lambda v: times(v) / largest, dtype=float)
            (found,) = eigsh(scaled, 1, v0=start, tol=_LANCZOS_TOLERANCE, return_eigenvectors=False)
            largest *= float(np.float32(found))  # Its last digits vary from run to run.
        return margin * self.loss.curvature_bound * largest
