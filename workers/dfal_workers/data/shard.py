"""A node's rows as numbers."""

from __future__ import annotations

from typing import TYPE_CHECKING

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
