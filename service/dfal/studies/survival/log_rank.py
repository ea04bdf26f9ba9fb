"""The log-rank test that all groups have the same hazard."""

from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import Array

_FLAT = 1e-10
"""A smaller eigenvalue of a correlation matrix is rounding."""
_BLOCK = 2**16
"""Of times, so that no step copies the whole table."""


class LogRankTest(NamedTuple):
    expected: Array
    statistic: float
    degrees_of_freedom: int
    p_value: float
    """With the statistic, NaN if there is no degree of freedom."""


def log_rank(events: Array, at_risk: Array) -> LogRankTest:
    """χ² = (O − E)ᵀV⁻(O − E), as R's `survdiff`. Each table has a row for each group.

    At a time with d events among n at risk, of whom the groups have the shares p, E gains d·p
    and V gains d·(n − d)/(n − 1)·(diag p − ppᵀ). The degrees of freedom are the rank of V.
    """
    from scipy.special import chdtrc

    count, times = events.shape
    expected = np.zeros(count)
    products = np.zeros((count, count))
    for start in range(0, times, _BLOCK):
        block = at_risk[:, start : start + _BLOCK]
        d = events[:, start : start + _BLOCK].sum(axis=0)
        n = block.sum(axis=0)
        shares = np.divide(block, n, out=np.zeros_like(block), where=n > 0)
        factors = np.divide(d * (n - d), n - 1, out=np.zeros_like(d), where=n > 1)
        expected += shares @ d
        products += (shares * factors) @ shares.T
    # The shares add up to 1, so each row of V adds up to 0. This form subtracts nothing.
    np.fill_diagonal(products, 0)
    variance = np.diag(products.sum(axis=1)) - products
    statistic, rank = _quadratic_form(events.sum(axis=1) - expected, variance)
    if not rank:
        return LogRankTest(expected, np.nan, 0, np.nan)
    return LogRankTest(expected, statistic, rank, float(chdtrc(rank, statistic)))


def _quadratic_form(x: Array, variance: Array) -> tuple[float, int]:
    """xᵀV⁻x and the rank of V, which is scaled first so that a tiny group still counts."""
    varies = variance.diagonal() > 0
    spreads = np.sqrt(variance.diagonal()[varies])
    values, vectors = np.linalg.eigh(variance[np.ix_(varies, varies)] / np.outer(spreads, spreads))
    kept = values > _FLAT
    along = (x[varies] / spreads) @ vectors[:, kept]
    return float(along**2 @ (1 / values[kept])), int(kept.sum())
