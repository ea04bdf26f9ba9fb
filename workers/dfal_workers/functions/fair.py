"""δ²(|r|/δ − log(1 + |r|/δ)), with r = prediction − y and δ > 0."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import formula
from dfal_workers.functions.builtin_loss import BuiltinLoss, Terms


@formula
def _above_log(a: Any) -> Any:
    """a − log(1 + a), by its series where the difference would cancel."""
    small = np.minimum(a, 1e-3)
    series = small * small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5)))
    near = (np.abs(a) < 1e-3) * 1.0
    return near * series + (1.0 - near) * (a - np.log1p(a))


@formula
def fair_terms(prediction: Any, y: Any, delta: float) -> Terms:
    r = prediction - y
    a = np.abs(r) / delta
    damping = 1.0 / (1.0 + a)
    return delta * delta * _above_log(a), r * damping, damping * damping


class Fair(BuiltinLoss):
    code = 3

    def terms(self, prediction: Array, y: Array) -> Terms:
        return fair_terms(prediction, y, self.delta)

    def conjugate(self, slope: Array, y: Array) -> Array:
        a = np.abs(slope) / self.delta
        inside = self.delta**2 * _above_log(-np.minimum(a, 1 - 1e-16)) + slope * y
        return np.where(a < 1, inside, np.inf)
