"""Column sums of a shard, from which the network gets pooled means and spreads."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.shard import Shard
from dfal_workers.steps.passes import dense_deviations, multiply_transposed
from dfal_workers.steps.smooth import stored_rows


def column_sums(shard: Shard, weights: Array) -> Array:
    """Here and below, the target counts as a last column."""
    sums = np.zeros(shard.X.shape[1])
    multiply_transposed(stored_rows(shard.X), weights, sums)
    return np.append(sums, weights @ shard.y)


def deviations(shard: Shard, weights: Array, mean: Array) -> Array:
    """Weighted sums of x − mean, its square and its size. Raw squares would cancel far from 0."""
    pairs = (shard.X, mean[:-1]), (shard.y.reshape(-1, 1).copy(), mean[-1:])
    return np.hstack([_deviations(matrix, weights, centre.copy()) for matrix, centre in pairs])


def _deviations(matrix: Any, weights: Array, mean: Array) -> Array:
    size = len(mean)
    out = np.zeros((3, size))
    if isinstance(matrix, np.ndarray):
        dense_deviations(stored_rows(matrix), weights, mean, out)
        return out
    columns = matrix.indices
    entry_weights = np.repeat(weights, np.diff(matrix.indptr))
    stored = matrix.data - mean[columns]
    full = np.bincount(columns, entry_weights > 0, size) == np.count_nonzero(weights)
    absent = np.where(full, 0.0, weights.sum() - np.bincount(columns, entry_weights, size))
    for row, moment in zip(out, (np.positive, np.square, np.abs), strict=True):
        row += np.bincount(columns, entry_weights * moment(stored), size) + absent * moment(-mean)
    return out
