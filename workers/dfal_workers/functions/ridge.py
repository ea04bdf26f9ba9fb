"""‖x‖²/2."""

from dfal_workers.arrays import Array
from dfal_workers.functions.contracts import Penalty


class Ridge(Penalty):
    def value(self, x: Array) -> float:
        return 0.5 * float(x @ x)

    def prox(self, x: Array, step: float) -> Array:
        return x / (1 + step)
