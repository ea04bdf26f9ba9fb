"""Σ|x_j|."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.functions.contracts import Penalty


def soft_threshold(x: Array, level: Array | float) -> Array:
    return np.asarray(x - x.clip(-level, level))


class L1(Penalty):
    def value(self, x: Array) -> float:
        return float(np.abs(x).sum())

    def prox(self, x: Array, step: float) -> Array:
        return soft_threshold(x, step)

    def dual_norm(self, slope: Array) -> float:
        return float(np.abs(slope).max())
