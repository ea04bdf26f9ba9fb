"""A block of a node's Hessian, and products with one that is too large to form.

Entries are in ascending order, and the one past the last feature is the intercept's.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.compiling import kernel
from dfal_workers.sums import passes
from dfal_workers.sums.row_access import Rows, add_rows, dot_rows
from dfal_workers.sums.smooth import SmoothCost, stored_rows

_WORTH_A_COPY = 0.5
"""Products take a copy of their columns if those are at most this share of a sparse shard's."""
_BLOCK = 8
"""Rows that are still in the nearest cache when they are used the second time."""


@lru_cache(maxsize=256)
def _upper(size: int) -> Any:
    return np.triu(np.ones((size, size), dtype=bool))


def packed(matrix: Array) -> Array:
    """The upper triangle of a symmetric matrix, row by row."""
    return np.asarray(matrix[_upper(len(matrix))])


def unpacked(triangle: Array, size: int) -> Array:
    matrix = np.empty((size, size))
    matrix[_upper(size)] = matrix.T[_upper(size)] = triangle
    return matrix


def hessian_block(
    rows: Rows, mean: Array, entries: Indices, curvatures: Array, stride: int
) -> Array:
    """The upper triangle holds Σ curvature·aaᵀ over every `stride`-th centred row a."""
    if not isinstance(rows, np.ndarray):
        return _sparse_block(rows, mean, entries, curvatures, stride)
    block = np.empty((len(rows) // stride + 1, len(entries)))
    block = block[: _gather(rows, mean, entries, curvatures, stride, block)]
    return np.asarray(block.T @ block)


@kernel
def _gather(
    rows: Array, mean: Array, entries: Indices, curvatures: Array, stride: int, out: Array
) -> int:
    """Fill `out` with √curvature·(a − mean) on these entries, for every `stride`-th row a.

    Rows with no curvature are passed over. Returns the number of the others.
    """
    width = len(entries)
    features = width - 1 if width and entries[-1] == len(mean) else width
    count = 0
    for r in range(0, len(rows), stride):
        if curvatures[r] > 0:
            root = np.sqrt(curvatures[r])
            for k in range(features):
                j = np.uint64(entries[k])
                out[count, k] = root * (rows[r, j] - mean[j])
            if features < width:
                out[count, features] = root
            count += 1
    return count


@kernel
def _sparse_block(
    rows: Rows, mean: Array, entries: Indices, curvatures: Array, stride: int
) -> Array:
    """Σ c·(a − m)(a − m)ᵀ = Σ c·aaᵀ − s·mᵀ − m·sᵀ + (Σ c)·mmᵀ with s = Σ c·a, all from sparse a."""
    data, indices, indptr = rows
    size = len(entries)
    total = 0.0
    place = np.full(len(mean), size, np.uint32)
    centre = np.full(size, -1.0)
    for k in range(size):
        if entries[k] < len(mean):
            place[entries[k]] = k
            centre[k] = mean[entries[k]]
    block = np.zeros((size, size))
    sums = np.zeros(size)
    places = np.empty(size + 1, np.uint32)
    values = np.empty(size + 1)
    for r in range(0, len(curvatures), stride):
        if curvatures[r] > 0:
            total = total + curvatures[r]
            count = 0
            for k in range(indptr[r], indptr[r + 1]):
                places[count] = place[indices[k]]
                values[count] = data[k]
                count += places[count] < size
            for a in range(count):
                weighted = curvatures[r] * values[a]
                out = block[places[a]]
                sums[places[a]] += weighted
                out[places[a]] += 0.5 * weighted * values[a]
                for b in range(a + 1, count):
                    out[places[b]] += weighted * values[b]
    # The intercept's column of ones is an empty column whose centre is −1.
    for a in range(size):
        for b in range(a, size):
            shift = centre[a] * (total * centre[b] - sums[b]) - sums[a] * centre[b]
            block[a, b] += block[b, a] + shift
    return block


@kernel
def _multiply(rows: Rows, curvatures: Array, w: Array, shift: float, out: Array) -> float:
    """Add Σ f·row to `out` and return Σ f, for f = curvature·(row·w + shift)."""
    factors = np.empty(len(curvatures))
    total = 0.0
    for start in range(0, len(factors), _BLOCK):
        stop = min(start + _BLOCK, len(factors))
        dot_rows(rows, start, stop, w, factors)
        for r in range(start, stop):
            factors[r] = curvatures[r] * (factors[r] + shift)
            total += factors[r]
        add_rows(rows, start, stop, factors, out)
    return total


class KeptHessian:
    """On some entries, at one model."""

    def __init__(self, smooth: SmoothCost, entries: Indices, curvatures: Array) -> None:
        self._curvatures = curvatures
        self._rows = smooth.rows
        self._mean = smooth.mean
        self._places = entries
        features = entries[entries < len(smooth.mean)]
        if not smooth.dense and len(features) <= _WORTH_A_COPY * smooth.size:
            self._rows = stored_rows(smooth.matrix[:, features])
            self._mean = smooth.mean[features]
            self._places = np.arange(len(entries))

    def diagonal(self) -> Array:
        squares = passes.deviations(self._rows, self._curvatures, self._mean)[1]
        return np.asarray(np.append(squares, self._curvatures.sum())[self._places])

    def times(self, vector: Array) -> tuple[Array, float]:
        """H·vector and vectorᵀ·H·vector."""
        w, out = np.zeros((2, len(self._mean) + 1))
        w[self._places] = vector
        shift = float(w[-1] - self._mean @ w[:-1])
        out[-1] = _multiply(self._rows, self._curvatures, w, shift, out)
        out[:-1] -= out[-1] * self._mean
        product = out[self._places]
        return product, float(vector @ product)
