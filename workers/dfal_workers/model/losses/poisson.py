"""eᵗ − y·t + y·log y − y, for a count y ≥ 0."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.model.losses.base import Terms
from dfal_workers.model.losses.log_link import (
    LogLinkLoss,
    capped_exp,
    conjugate_of_exp,
    exp_above,
    relative_entropy,
)


class Poisson(LogLinkLoss):
    name, title = "poisson", "Poisson (counts and rates)"
    ratio = "rate ratio"

    def row_terms(self, t: Any, y: Any) -> Terms:
        zero, mean = (y == 0) * 1.0, capped_exp(t)
        return y * exp_above(t - np.log(y + zero)) + zero * mean, mean - y, mean

    def conjugate(self, slope: Array, y: Array) -> Array:
        base = y + (y == 0)
        counted = slope * np.log(base) + base * relative_entropy(slope / base)
        return np.where(y > 0, counted, conjugate_of_exp(slope))

    def likelihood_constant(self, y: Array, weights: Array) -> float:
        from scipy.special import gammaln, xlogy

        return float(weights @ (xlogy(y, y) - y - gammaln(y + 1)))
