"""A node's summed loss as a function of the model, in the solver's coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.costs import passes
from dfal_workers.costs.row_access import Rows
from dfal_workers.data.shard import Shard
from dfal_workers.functions.builtin_loss import BuiltinLoss
from dfal_workers.functions.contracts import Loss

_SMALL_SHARD = 2**17
_BLOCK_ENTRIES = 2**17


@dataclass(frozen=True)
class Coordinates:
    """The solver's model z has one entry per feature, and a last one for the intercept.

    A row a predicts Σ (a − mean)·scale·z + scale[-1]·z[-1]. A scale of 0 switches an entry off.
    """

    mean: Array
    scale: Array
    far_from_zero: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """The columns whose mean dwarfs their spread, so that centring late would lose digits."""
    target_mean: float = 0.0
    """Taken off the target."""


def stored_rows(matrix: Any) -> Rows:
    """Read-only views, so that one compiled kernel serves our arrays and those of Ray's store."""
    if isinstance(matrix, np.ndarray):
        return _read_only(matrix)
    unsigned = f"u{matrix.indices.itemsize}"
    indices, indptr = matrix.indices.view(unsigned), matrix.indptr.astype(np.uint64)
    return _read_only(matrix.data), _read_only(indices), _read_only(indptr)


def _read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


def _with_centred(matrix: Any, columns: Indices, means: Array) -> Any:
    """A column that lies far from zero has hardly any zeros, so the matrix stays as sparse."""
    rows = matrix.shape[0]
    parts = np.tile(means, rows), np.tile(columns, rows), len(columns) * np.arange(rows + 1)
    return matrix - type(matrix)(parts, shape=matrix.shape)


def _centred_block(rows: Any, mean: Array, factors: Array) -> Array:
    rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
    block = np.empty((len(rows), len(mean) + 1))
    passes.centre_rows(stored_rows(rows), mean, 1.0, factors, block)
    return block


class SmoothCost:
    """Σ weight·loss(prediction, y). Below, A is the matrix that maps z to the predictions."""

    def __init__(self, shard: Shard, weights: Array, loss: Loss, coordinates: Coordinates) -> None:
        self.matrix: Any = shard.X
        self.loss = loss
        self.mean, self.scale = np.array(coordinates.mean), np.array(coordinates.scale)
        self.dense = isinstance(self.matrix, np.ndarray)
        self.entries = int(self.matrix.size)
        far = coordinates.far_from_zero
        if self.dense and self.mean.any() and (len(far) or self.entries <= _SMALL_SHARD):
            self.matrix, self.mean = self.matrix - self.mean, np.zeros_like(self.mean)
        elif len(far):
            self.matrix, self.mean[far] = _with_centred(self.matrix, far, self.mean[far]), 0.0
        self._centred = not self.mean.any()
        self.rows = stored_rows(self.matrix)
        self.target_mean = coordinates.target_mean
        self.y, self.weights = shard.y - self.target_mean, weights
        self.count, self.size = len(self.y), len(self.scale)
        self.targets = None
        if isinstance(loss, BuiltinLoss):
            self.targets = passes.Targets(self.y, weights, loss.code, loss.delta)

    def raw_model(self, z: Array) -> tuple[Array, float]:
        """The coefficients and shift that apply to the rows as stored."""
        w = self.scale * z
        return w[:-1], float(w[-1] if self._centred else w[-1] - self.mean @ w[:-1])

    def finish_sum(self, raw: Array, total: float) -> Array:
        """Turn Σ u·row (with a spare last entry) and Σu into Aᵀu, in place."""
        if not self._centred:
            raw[:-1] -= total * self.mean
        raw[-1] = total
        raw *= self.scale
        return raw

    def predict(self, z: Array) -> Array:
        w, shift = self.raw_model(z)
        predictions = np.empty(self.count)
        passes.multiply(self.rows, w, predictions)
        predictions += shift
        return predictions

    def pull_back(self, factors: Array) -> Array:
        raw = np.zeros(self.size)
        passes.multiply_transposed(self.rows, factors, raw)
        return self.finish_sum(raw, float(factors.sum()))

    def value(self, z: Array) -> float:
        return float(self.weights @ self.loss.value(self.predict(z), self.y))

    def evaluate(self, z: Array) -> tuple[float, Array, Array]:
        """The value, the gradient and the predictions."""
        if self.targets is None:
            t = self.predict(z)
            gradient = self.pull_back(self.weights * self.loss.derivative(t, self.y))
            return float(self.weights @ self.loss.value(t, self.y)), gradient, t
        t, raw = np.empty(self.count), np.zeros(self.size)
        value, total = passes.loss_and_gradient(self.rows, self.targets, *self.raw_model(z), t, raw)
        return value, self.finish_sum(raw, total), t

    def gradient(self, z: Array) -> Array:
        return self.evaluate(z)[1]

    def bends(self, t: Array) -> Array:
        """A positive curvature for each row, at the predictions t."""
        if not isinstance(self.loss, BuiltinLoss):
            return np.full(len(t), float(self.loss.curvature_bound))
        value, slope, curvature = self.loss.terms(t, self.y)
        # Where the loss is straight, keep part of the curvature of the parabola through its foot.
        secant = slope**2 / np.maximum(2 * value, 1e-300)
        return np.asarray(np.maximum(curvature, 0.2 * secant).clip(1e-12))

    def blocks(self, row_weights: Array, entries: Indices | None = None) -> Iterator[Array]:
        """All centred rows, or these entries of them, each times the root of its weight."""
        roots, matrix, mean = np.sqrt(row_weights), self.matrix, self.mean
        if entries is not None:
            features = entries[entries < self.size - 1]
            matrix, mean = matrix if self.dense else matrix[:, features], mean[features]
        step = max(_BLOCK_ENTRIES // (len(mean) + 1), 64)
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

    def lipschitz(self, diagonal: Array, iterations: int) -> float:
        """The gradient's Lipschitz constant in a diagonal metric, by Lanczos's method."""
        root = 1 / np.sqrt(diagonal)
        vector = np.random.default_rng(0).standard_normal(self.size)
        vector, before = vector / np.linalg.norm(vector), np.zeros(self.size)
        tridiagonal, length = np.zeros((iterations + 1, iterations + 1)), 0.0
        for k in range(iterations):
            image = root * self.pull_back(self.weights * self.predict(root * vector))
            tridiagonal[k, k] = image @ vector
            image -= tridiagonal[k, k] * vector + length * before
            length = float(np.linalg.norm(image))
            if not length > 1e-10 * tridiagonal[0, 0]:
                break
            tridiagonal[k + 1, k] = length
            vector, before = image / length, vector
        # The estimate comes from below, and its error falls as 1/iterations².
        margin = 1 + 10 / iterations**2
        return margin * self.loss.curvature_bound * float(np.linalg.eigvalsh(tridiagonal)[-1])
