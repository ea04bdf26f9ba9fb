"""Rows in groups of their predicted risk."""

import numpy as np

from dfal_workers.arrays import Array, Indices


def groups_of(scores: Array, edges: Array, least_rows: int) -> Indices:
    """Each row's group, where group k has edges[k − 1] < score ≤ edges[k].

    Rows move in blocks of at least `least_rows` neighbours, by the block's mean. The blocks do not
    depend on the edges. So two groups differ by whole blocks, whichever edges made them.
    """
    if least_rows == 1 or not len(scores):
        return edges.searchsorted(scores)
    order = scores.argsort()
    ascending = scores[order]
    starts = _block_starts(ascending, least_rows)
    sizes = np.diff(starts, append=len(scores))
    means = np.add.reduceat(ascending, starts) / sizes
    # Rounding must not move a block of ties across an edge.
    means = means.clip(ascending[starts], ascending[starts + sizes - 1])
    groups = np.empty(len(scores), dtype=np.intp)
    groups[order] = edges.searchsorted(means).repeat(sizes)
    return groups


def _block_starts(ascending: Array, least_rows: int) -> Indices:
    """At every `least_rows` rows, or at the next change of value, so that ties stay together."""
    cuts = ascending.searchsorted(ascending[least_rows - 1 :: least_rows], side="right")
    has_enough_before = np.diff(cuts, prepend=0) >= least_rows
    has_enough_after = len(ascending) - cuts >= least_rows
    return np.append(0, cuts[has_enough_before & has_enough_after])
