"""What the losses that grow like δ·|r| have in common."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import formula
from dfal_workers.functions.builtin_loss import BuiltinLoss, Terms

_LEAST_CURVATURE = 1e-3
"""Relative to the parabola that lies above the loss. It keeps a step on straight parts finite."""


@formula
def above_log(a: Any) -> Any:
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
    return delta * delta * above_log(a), r * damping, damping * damping


class RobustLoss(BuiltinLoss):
    def smoothed(self, prediction: Array, y: Array, width: float) -> Terms:
        """A wide fair loss is self-concordant, so Newton's method follows it as it narrows."""
        if width > self.delta:
            value, slope, curvature = fair_terms(prediction, y, width)
            factor = self.delta / width
            return factor * value, factor * slope, factor * curvature
        value, slope, curvature = self.terms(prediction, y)
        least = _LEAST_CURVATURE * self.delta / (self.delta + np.abs(prediction - y))
        return value, slope, np.where(curvature > 0, curvature, least)
