"""A node's rows as numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.data.design.ranks import has_spans, representatives
from dfal_workers.records import Record

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BLOCK_ROWS = 1024
"""Few enough to copy cheaply, and enough for most columns to vary."""


class Shard(Record):
    """Finite float64 rows, with columns in the order that the network agreed on.

    `X` is C-contiguous, or CSR without duplicate entries. It may be the caller's own array, so
    nothing writes to it. `y` is as the target encodes it. A shard may have no rows.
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
    follow_up: FollowUp | None = None
    """If the target is a time, and there are rows. Shards that are `stacked` have none."""

    def varying_columns(self) -> Mask:
        """Those that are not the same in all rows of positive weight.

        With strata or late entry, they must differ among rows that are at risk together.
        """
        rows = np.flatnonzero(self.weights > 0)
        if not len(rows):
            return np.zeros(self.X.shape[1], dtype=np.bool_)
        is_grouped = self.follow_up is not None and has_spans(self.y)
        others = np.broadcast_to(rows[0], len(self.y))
        if is_grouped:
            others = representatives(self.y, self.weights > 0)
        if not isinstance(self.X, np.ndarray):
            if is_grouped:
                return np.asarray((self.X[others] != self.X).sum(axis=0) > 0)
            kept = self.X if len(rows) == len(self.y) else self.X[rows]
            return np.asarray((kept.max(axis=0).toarray() != kept.min(axis=0).toarray()).ravel())
        # Most columns differ within the first rows, and need no further look.
        constant = np.arange(self.X.shape[1])
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS]
            same = self.X[np.ix_(block, constant)] == self.X[np.ix_(others[block], constant)]
            constant = constant[same.all(axis=0)]
            if not len(constant):
                break
        return ~np.isin(np.arange(self.X.shape[1]), constant)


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
