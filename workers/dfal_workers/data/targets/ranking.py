"""Weighted counts of the pairs of rows that predictions put in the right order. Ties count half."""

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.compiling import formula, lazy_kernel
from dfal_workers.data.design.ranks import first_ranks, last_ranks

_AUC_ERROR = 0.002
"""The most that bins may add to the AUC or take from it. Its sampling error is rarely smaller."""
_FIRST_BINS = 512
"""Enough for that error, if the predictions are about normal."""
_MORE_BINS = 2048
"""What a refinement adds, which keeps its reply to some tens of kilobytes."""
_NARROWEST = 1e-10
"""Predictions that share so narrow a bin are tied."""


def ordered_pairs(counts: Array) -> float:
    """`counts` has the weights of the negative and of the positive class, by rising prediction."""
    return float(counts[1] @ (counts[0].cumsum() - counts[0] / 2))


def by_rank(t: Array, positive: Mask, weights: Array) -> Array:
    order = t.argsort()
    ranks = np.zeros(len(t), dtype=np.intp)
    ranks[1:] = np.diff(t[order]) != 0
    positive = positive[order]
    weights = weights[order]
    del order  # With millions of rows, this is the peak of a node's memory.
    return _by_class(ranks.cumsum(out=ranks), int(ranks[-1]) + 1, positive, weights)


def by_bin(t: Array, edges: Array, positive: Mask, weights: Array, least: int) -> Array:
    """The `edges` cut arctan t. No bin holds fewer than `least` rows of a class, or else none."""
    angles = np.arctan(np.nan_to_num(t))
    for side in (positive, ~positive) if least > 1 else ():
        rows = np.flatnonzero(side)[np.argsort(angles[side])]
        groups = (np.arange(len(rows)) // least).clip(max=max(len(rows) // least - 1, 0))
        angles[rows] = (np.bincount(groups, angles[rows]) / np.bincount(groups))[groups]
    return _by_class(edges.searchsorted(angles), len(edges) + 1, positive, weights)


def _by_class(places: Indices, count: int, positive: Mask, weights: Array) -> Array:
    cells = np.where(positive, count, 0)
    cells += places
    return np.asarray(np.bincount(cells, weights, 2 * count), float).reshape(2, -1)


def first_edges(centre: float, spread: float) -> Array:
    """As angles arctan t. They are densest where the predictions t seem to lie."""
    standard = np.tan(np.linspace(-np.pi / 2, np.pi / 2, _FIRST_BINS + 1)[1:-1])
    return np.asarray(np.arctan(centre + spread * standard))


def finer_edges(edges: Array, bins: Array, pairs_within_sites: float) -> Array | None:
    """These with the crowded bins cut finer, or None if that would hardly change the AUC.

    A pair of rows from two sites counts half if it shares a bin, so it errs by at most half.
    """
    pairs = bins.sum(axis=1).prod()
    ends = np.concatenate(([-np.pi / 2], edges, [np.pi / 2]))
    in_doubt = bins.prod(axis=0) * (np.diff(ends) > _NARROWEST)
    allowed = 2 * _AUC_ERROR * pairs
    if not min(in_doubt.sum(), pairs - pairs_within_sites) > allowed:
        return None
    crowded = np.flatnonzero(in_doubt > allowed / np.count_nonzero(in_doubt))
    parts = max(_MORE_BINS // len(crowded), 2)
    return np.union1d(edges, np.linspace(ends[crowded], ends[crowded + 1], parts + 1)[1:-1])


def concordant_pairs(t: Array, y: Array, weights: Array) -> tuple[float, float]:
    """Harrell's, and all pairs of an event and a row at risk that outlasts it. y is as for Cox."""
    outlasting = last_ranks(y) + 0.5 * (y < 0)  # A censored row outlasts an event at its time.
    order = np.argsort(-outlasting)
    ranks = np.unique(t, return_inverse=True)[1]
    firsts = first_ranks(y)[order]
    by_entry = np.argsort(-firsts, kind="stable")
    return _count_pairs(ranks[order] + 1, outlasting[order], weights[order], firsts, by_entry)


@lazy_kernel
def _count_pairs(
    ranks: Indices, times: Array, weights: Array, firsts: Indices, by_entry: Indices
) -> tuple[float, float]:
    """From the latest time down, with a Fenwick tree of the weights at risk by rank."""
    tree = np.zeros(len(ranks) + 1)
    at_rank = np.zeros(len(ranks) + 1)
    concordant = pairs = later = 0.0
    added = removed = 0
    for i in range(len(ranks)):
        while times[added] > times[i]:
            later = later + weights[added]
            _add(tree, at_rank, ranks[added], weights[added])
            added += 1
        while firsts[by_entry[removed]] > times[i]:
            row = by_entry[removed]
            later = later - weights[row]
            _add(tree, at_rank, ranks[row], -weights[row])
            removed += 1
        # With no row left, the sums hold only rounding.
        if times[i] % 1 == 0 and added > removed:
            place = ranks[i]
            lower = -at_rank[ranks[i]] / 2
            while place > 0:
                lower += tree[place]
                place -= place & -place
            concordant = concordant + weights[i] * lower
            pairs = pairs + weights[i] * later
    return concordant, pairs


@formula
def _add(tree: Array, at_rank: Array, rank: int, weight: float) -> None:
    at_rank[rank] += weight
    while rank < len(tree):
        tree[rank] += weight
        rank += rank & -rank
