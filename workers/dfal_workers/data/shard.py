"""A node's rows as numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dfal_workers.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Shard:
    """Finite float64 rows, with columns in the order that the network agreed on.

    `X` is C-contiguous, or CSR without duplicate entries. It may be the caller's own array, so
    nothing writes to it. For a classifier `y` is -1 or +1. A shard may have no rows.
    """

    X: Array | csr_array
    y: Array
    weights: Array
