"""δ²(|r|/δ − log(1 + |r|/δ)), with r = prediction − y and δ > 0."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.functions.builtin_loss import Terms
from dfal_workers.functions.robust import RobustLoss, above_log, fair_terms


class Fair(RobustLoss):
    code = 3

    def terms(self, prediction: Array, y: Array) -> Terms:
        return fair_terms(prediction, y, self.delta)

    def conjugate(self, slope: Array, y: Array) -> Array:
        a = np.abs(slope) / self.delta
        inside = self.delta**2 * above_log(-np.minimum(a, 1 - 1e-16)) + slope * y
        return np.where(a < 1, inside, np.inf)
