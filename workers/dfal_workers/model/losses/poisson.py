"""eᵗ − y·t + y·log y − y, for a count y ≥ 0."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import lazy_kernel
from dfal_workers.model.losses.base import Terms
from dfal_workers.model.losses.log_link import LogLinkLoss, capped_exp, exp_above

_CLOSE = 0.03
"""A mean within this share of y cancels three digits or more of the plain formula."""


class Poisson(LogLinkLoss):
    name = "poisson"
    title = "Poisson (counts and rates)"
    ratio = "rate ratio"
    counts = True

    def row_terms(self, t: Any, y: Any) -> Terms:
        """The slope is eᵗ − y, and the curvature eᵗ."""
        zero = (y == 0) * 1.0
        mean = capped_exp(t)
        return y * exp_above(t - np.log(y + zero)) + zero * mean, mean - y, mean

    def terms(self, t: Array, y: Array, weights: Array) -> Terms:
        """NumPy's exp and log are many times quicker than a kernel's."""
        slopes, means = self.derivatives(t, y, weights)
        values = np.empty(len(t))
        _values(t, y, _log_of_counts(y), slopes, values)
        return values, slopes, means

    def derivatives(self, t: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        means = capped_exp(t)
        return means - y, means

    def conjugate(self, slope: Array, y: Array) -> Array:
        return poisson_conjugates(slope, y)

    def likelihood_constant(self, y: Array, weights: Array) -> float:
        """Σ w·(y·log y − y − log y!)."""
        from scipy.special import gammaln, xlogy

        return float(weights @ (xlogy(y, y) - y - gammaln(y + 1)))


def _log_of_counts(y: Array) -> Array:
    """For a count of 0, any finite value will do."""
    return np.log(np.where(y == 0, 1.0, y))


@lazy_kernel
def _values(t: Array, y: Array, logarithms: Array, slopes: Array, out: Array) -> None:
    """slope − y·a with a = t − log y. Where that cancels, y·(a²/2! + … + a⁹/9!)."""
    for i in range(len(t)):
        a = t[i] - logarithms[i]
        series = 1.0
        for k in range(9, 2, -1):
            series = 1.0 + series * a * (1 / k)
        close = abs(slopes[i]) < _CLOSE * y[i]
        out[i] = y[i] * a * a * series / 2 if close else slopes[i] - y[i] * a


def poisson_conjugates(slope: Array, y: Array) -> Array:
    """m·log m − m at m = y + slope ≥ 0, less the same at m = y."""
    mean = y + slope
    logarithm = _log_of_counts(y)
    growth = np.log(np.maximum(mean, 1e-300)) - logarithm
    close = np.flatnonzero(np.abs(slope) < _CLOSE * y)
    growth[close] = np.log1p(slope[close] / y[close])
    values = slope * (logarithm - 1) + mean * growth
    values[~(mean >= 0)] = np.inf
    return values
