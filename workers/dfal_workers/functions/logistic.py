"""log(1 + exp(−y·prediction)), with y = ±1."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import formula
from dfal_workers.functions.builtin_loss import BuiltinLoss, Terms


@formula
def logistic_terms(prediction: Any, y: Any) -> Terms:
    margin = y * prediction
    odds = np.exp(-np.abs(margin))
    larger = 1.0 / (1.0 + odds)
    miss = larger * np.maximum(odds, (margin < 0) * 1.0)
    return np.log1p(odds) + np.maximum(-margin, 0.0), -y * miss, odds * larger * larger


class Logistic(BuiltinLoss):
    code = 2
    curvature_bound = 0.25
    binary = True
    of_residual = False

    def terms(self, prediction: Array, y: Array) -> Terms:
        return logistic_terms(prediction, y)

    def conjugate(self, slope: Array, y: Array) -> Array:
        p = -y * slope
        inside = p.clip(1e-300, 1 - 1e-16)
        entropy = inside * np.log(inside) + (1 - inside) * np.log1p(-inside)
        return np.where((p >= 0) & (p <= 1), entropy, np.inf)
