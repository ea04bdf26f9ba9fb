"""r²/2, with r = prediction − y."""

from typing import Any

from dfal_workers.arrays import Array
from dfal_workers.compiling import formula
from dfal_workers.functions.builtin_loss import BuiltinLoss, Terms


@formula
def squared_terms(prediction: Any, y: Any) -> Terms:
    r = prediction - y
    return 0.5 * r * r, r, 0.0 * r + 1.0


class Squared(BuiltinLoss):
    code = 0

    def terms(self, prediction: Array, y: Array) -> Terms:
        return squared_terms(prediction, y)

    def conjugate(self, slope: Array, y: Array) -> Array:
        return slope * (0.5 * slope + y)
