"""r²/2 up to |r| = δ, then δ(|r| − δ/2), with r = prediction − y and δ > 0."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import formula
from dfal_workers.functions.builtin_loss import Terms
from dfal_workers.functions.robust import RobustLoss


@formula
def huber_terms(prediction: Any, y: Any, delta: float) -> Terms:
    r = prediction - y
    slope = np.minimum(np.maximum(r, -delta), delta)
    return slope * (r - 0.5 * slope), slope, (np.abs(r) < delta) * 1.0


class Huber(RobustLoss):
    code = 1

    def terms(self, prediction: Array, y: Array) -> Terms:
        return huber_terms(prediction, y, self.delta)

    def conjugate(self, slope: Array, y: Array) -> Array:
        return np.where(np.abs(slope) <= self.delta, slope * (0.5 * slope + y), np.inf)
