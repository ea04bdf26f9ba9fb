"""NIDS (Li, Shi and Yan) and PG-EXTRA (Shi, Ling, Wu and Yin): one gradient and one prox a round.

Both are written with the correction that their recursions accumulate held as a price, and with
the mixing matrix I − mixing·Ω.
"""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.base import Method
from dfal_workers.team import Team


class _Tracking(Method):
    def descent(self, step: float) -> Array:
        x = self.view[0]
        gradients = self.team.rows(lambda node, i: node.smooth.gradient(x[i]))
        return np.asarray(
            x[: self.own] - step * (gradients + self.price) / self.team.metric.diagonal
        )

    def finish(self, centres: Array, step: float) -> None:
        stiffness = self.team.metric.diagonal / step
        new = self.team.rows(lambda node, i: node.penalty.prox(centres[i], stiffness))
        self.view[0, : self.own] = new


class Nids(_Tracking):
    """Channel 1 carries 2x − x_before − step·(gradient − gradient_before)."""

    channels = 2

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self._z: Array | None = None

    def absorb(self, step: float, mixing: float) -> None:
        correction = mixing * self.graph.disagreement(self.view[1])
        self.price = self.price + correction * self.team.metric.diagonal / step
        self._z = self._forward - correction
        self.finish(self._z, step)

    def update(self, step: float) -> None:
        if self._z is None:
            self._z = self.descent(step)
            self.finish(self._z, step)
        self._forward: Array = self.descent(step)
        self.view[1, : self.own] = self.view[0, : self.own] + self._forward - self._z

    def announce(self) -> None:
        """Nothing to do but send x, which only the consensus check needs."""


class PgExtra(_Tracking):
    def update(self, step: float, mixing: float) -> None:
        correction = mixing * self.graph.disagreement(self.view[0])
        self.finish(self.descent(step) - correction, step)
        self.price = self.price + correction * self.team.metric.diagonal / (2 * step)
