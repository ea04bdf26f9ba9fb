"""Column sums of a shard, from which the network gets pooled means and spreads."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.costs.passes import dense_deviations, multiply_transposed
from dfal_workers.costs.smooth import stored_rows
from dfal_workers.data.shard import Shard


def column_sums(shard: Shard, weights: Array) -> Array:
    sums = np.zeros(shard.X.shape[1])
    multiply_transposed(stored_rows(shard.X), weights, sums)
    return sums


def deviations(shard: Shard, weights: Array, mean: Array) -> Array:
    """Weighted sums of x − mean and of its square. Raw squares would cancel far from zero."""
    size = len(mean)
    out = np.zeros((2, size))
    if isinstance(shard.X, np.ndarray):
        dense_deviations(stored_rows(shard.X), weights, mean, out)
        return out
    columns = shard.X.indices
    entry_weights = np.repeat(weights, np.diff(shard.X.indptr))
    stored = shard.X.data - mean[columns]
    full = np.bincount(columns, entry_weights > 0, size) == np.count_nonzero(weights)
    absent = np.where(full, 0.0, weights.sum() - np.bincount(columns, entry_weights, size))
    out[0] = np.bincount(columns, entry_weights * stored, size) - absent * mean
    out[1] = np.bincount(columns, entry_weights * stored**2, size) + absent * mean**2
    return out
