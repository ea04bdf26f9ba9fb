"""Σ_g w_g‖x_g‖ over consecutive runs of x, with w_g > 0. With one run it is the l2 norm."""

from collections.abc import Sequence

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.functions.contracts import Penalty


class Group(Penalty):
    def __init__(self, sizes: Sequence[int], weights: Sequence[float]) -> None:
        self.sizes = np.array(sizes, dtype=np.intp)
        self.weights = np.array(weights, dtype=float)
        self.starts = np.cumsum(self.sizes) - self.sizes

    def norms(self, x: Array) -> Array:
        return np.asarray(np.sqrt(np.add.reduceat(x * x, self.starts)))

    def value(self, x: Array) -> float:
        return float(self.weights @ self.norms(x))

    def prox(self, x: Array, step: float) -> Array:
        level = step * self.weights
        factors: Array = 1 - level / np.maximum(self.norms(x), level)
        return x * np.repeat(factors, self.sizes)

    def dual_norm(self, slope: Array) -> float:
        return float((self.norms(slope) / self.weights).max())
