"""r²/2, with r = t − y."""

from typing import Any

from dfal_workers.arrays import Array
from dfal_workers.model.losses.base import RowLoss, Terms


class Squared(RowLoss):
    name, title = "squared", "Least squares"
    of_residual = quadratic = True
    curvature_bound = 1.0

    def row_terms(self, t: Any, y: Any) -> Terms:
        r = t - y
        return 0.5 * r * r, r, 0.0 * r + 1.0

    def row_prox(self, y: float, centre: float, step: float) -> float:
        return (centre - y) / (1.0 + step)

    def conjugate(self, slope: Array, y: Array) -> Array:
        return slope * (0.5 * slope + y)
