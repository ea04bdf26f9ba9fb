"""A node's rows as numbers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.records import Record

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Shard(Record):
    """Finite float64 rows, with columns in the order that the network agreed on.

    `X` is C-contiguous, or CSR without duplicate entries. It may be the caller's own array, so
    nothing writes to it. For a classifier `y` is -1 or +1. A shard may have no rows.
    """

    X: Array | csr_array
    y: Array
    weights: Array


def stacked(shards: list[Shard]) -> Shard:
    """They must be all dense or all sparse."""
    if len(shards) == 1:
        return shards[0]
    stack = np.vstack
    if not isinstance(shards[0].X, np.ndarray):
        from scipy import sparse

        stack = sparse.vstack
    X, y, weights = zip(*((shard.X, shard.y, shard.weights) for shard in shards), strict=True)
    return Shard(stack(X), np.concatenate(y), np.concatenate(weights))
