"""The sum of the singular values of x, read row by row as a matrix."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.functions.contracts import Penalty


class Nuclear(Penalty):
    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape

    def _singular_values(self, x: Array) -> Array:
        return np.asarray(np.linalg.svd(x.reshape(self.shape), compute_uv=False))

    def value(self, x: Array) -> float:
        return float(self._singular_values(x).sum())

    def prox(self, x: Array, step: float) -> Array:
        left, values, right = np.linalg.svd(x.reshape(self.shape), full_matrices=False)
        return np.asarray((left * np.maximum(values - step, 0)) @ right).ravel()

    def dual_norm(self, slope: Array) -> float:
        return float(self._singular_values(slope)[0])
