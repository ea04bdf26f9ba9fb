"""Which of a node's rows a fit trains on."""

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol.setup import Fold
from dfal_workers.site.phases import LoadedNode


def fold_of_rows(node: LoadedNode, fold: Fold) -> Indices:
    """The fold that leaves each row out."""
    rows = len(node.shard.y)
    if fold.count is None:
        return np.full(rows, node.number)
    if fold.seed is None:
        sizes = rows // fold.count + (np.arange(fold.count) < rows % fold.count)
        return np.repeat(np.arange(fold.count), sizes)
    # A random first fold, so that tiny sites do not all land in fold 0.
    random = np.random.default_rng([fold.seed, node.number])
    return np.asarray((random.permutation(rows) + random.integers(fold.count)) % fold.count)


def training_weights(node: LoadedNode, fold: Fold | None) -> Array:
    """0 for the rows that are held out."""
    kept = True if fold is None else fold_of_rows(node, fold) != fold.index
    return np.asarray(node.shard.weights * kept)
