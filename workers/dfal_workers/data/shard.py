"""A node's rows as numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.pages import rebuilt
from dfal_workers.records import Record

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Shard(Record):
    """Finite float64 rows, with columns in the order that the network agreed on.

    `X` is C-contiguous, or CSR without duplicate entries. It may be the caller's own array, so
    nothing writes to it. For two classes `y` is -1 or +1, and for many their position. A time is
    its rank at the node, negative if censored. A shard may have no rows.
    """

    X: Array | csr_array
    y: Array
    weights: Array
    offsets: Array | None = None
    """Added to the predictions."""
    folds: Indices | None = None
    """If a column gives them."""
    taken_off: Array | float = 0.0
    """Offsets that were subtracted from `y`, as the loss sees only the difference."""

    def with_constants(self, values: Array) -> Shard:
        """With more columns, which are the same in every row. This shard may be spent by it."""
        if isinstance(X := self.X, np.ndarray):

            def widened(rows: slice) -> Array:
                return np.hstack((X[rows], np.tile(values, (len(X[rows]), 1))))

            return replace(self, X=rebuilt(X, X.shape[1] + len(values), widened))
        from scipy.sparse import csr_array, hstack

        added = csr_array(np.ones((len(self.y), 1))) @ csr_array(values[None])
        return replace(self, X=hstack((self.X, added), format="csr"))


def stacked(shards: list[Shard], join: Callable[[list[Array]], Array]) -> Shard:
    """They must be all dense or all sparse. `join` puts their targets together."""
    if len(shards) == 1:
        return shards[0]
    stack = np.vstack
    if not isinstance(shards[0].X, np.ndarray):
        from scipy import sparse

        stack = sparse.vstack
    X, y, weights = zip(*((shard.X, shard.y, shard.weights) for shard in shards), strict=True)
    offsets = None
    if any(shard.offsets is not None for shard in shards):
        offsets = np.concatenate([0 * s.y if s.offsets is None else s.offsets for s in shards])
    return Shard(stack(X), join(list(y)), np.concatenate(weights), offsets)
