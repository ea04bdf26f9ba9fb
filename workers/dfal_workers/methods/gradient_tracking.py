"""NIDS (Li, Shi and Yan) and PG-EXTRA (Shi, Ling, Wu and Yin): one gradient and one prox a round.

Both are written with the correction that their recursions accumulate held as a price, and with
the mixing matrix I − mixing·Ω.
"""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.base import Method
from dfal_workers.methods.team import Team
from dfal_workers.protocol.orders import Absorb, Order, SetStep, Update


class _Tracking(Method):
    step = mixing = 0.0

    def follow(self, order: Order) -> None:
        match order:
            case SetStep(step, mixing):
                self.step, self.mixing = step, mixing
            case Update():
                self.update(self.step)
            case Absorb():
                self.absorb(self.step)
            case _:
                super().follow(order)

    def update(self, step: float) -> None:
        raise NotImplementedError

    def absorb(self, step: float) -> None:
        raise NotImplementedError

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


class NidsNodes(_Tracking):
    """Channel 1 carries 2x − x_before − step·(gradient − gradient_before)."""

    channels = 2

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self._z: Array | None = None

    def absorb(self, step: float) -> None:
        correction = self.mixing * self.graph.disagreement(self.view[1])
        self.price = self.price + correction * self.team.metric.diagonal / step
        self._z = self._forward - correction
        self.finish(self._z, step)

    def update(self, step: float) -> None:
        if self._z is None:
            self._z = self.descent(step)
            self.finish(self._z, step)
        self._forward: Array = self.descent(step)
        self.view[1, : self.own] = self.view[0, : self.own] + self._forward - self._z


class PgExtraNodes(_Tracking):
    def update(self, step: float) -> None:
        correction = self.mixing * self.graph.disagreement(self.view[0])
        self.finish(self.descent(step) - correction, step)
        self.price = self.price + correction * self.team.metric.diagonal / (2 * step)
