"""NIDS (Li, Shi and Yan) and PG-EXTRA (Shi, Ling, Wu and Yin): one gradient and one prox a round.

Both are written with the correction that their recursions accumulate held as a price, and with
the mixing matrix I − mixing·Ω.
"""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.base import MethodNodes
from dfal_workers.protocol.orders import Absorb, Order, SetStep, Update


class _Tracking(MethodNodes):
    step = 0.0
    mixing = 0.0

    def follow(self, order: Order) -> None:
        if not isinstance(order, SetStep):
            return super().follow(order)
        self.step = order.step
        self.mixing = order.mixing

    def forward_step(self) -> Array:
        """x_i − step·M⁻¹(∇f_i(x_i) + p_i), where f_i is the node's loss."""
        x = self.view[0]
        gradients = self.team.rows(lambda node, i: node.gradient(x[i]))
        move: Array = self.step * (gradients + self.price) / self.team.metric.diagonal
        return np.asarray(x[: self.own] - move)

    def backward_step(self, centres: Array) -> None:
        """x_i ← the prox of the node's penalties at its centre, in the metric M/step."""
        metric = self.team.metric.diagonal / self.step
        new = self.team.rows(lambda node, i: node.penalty.prox(centres[i], metric))
        self.view[0, : self.own] = new


class NidsNodes(_Tracking):
    """Channel 1 carries v, which equals 2x − x_before − step·M⁻¹(∇f − ∇f_before).

    v = x + forward(x) − z
    z ← forward(x) − mixing·Ωv
    p ← p + (mixing/step)·MΩv
    x ← prox(z)
    """

    channels = 2
    _z: Array | None = None

    def follow(self, order: Order) -> None:
        if isinstance(order, Update):
            if self._z is None:
                self._z = self.forward_step()
                self.backward_step(self._z)
            self._forward = self.forward_step()
            self.view[1, : self.own] = self.view[0, : self.own] + self._forward - self._z
        elif isinstance(order, Absorb):
            correction = self.mixing * self.graph.disagreement(self.view[1])
            self.price = self.price + correction * self.team.metric.diagonal / self.step
            self._z = self._forward - correction
            self.backward_step(self._z)
        else:
            super().follow(order)


class PgExtraNodes(_Tracking):
    """Both updates use the x from before the round.

    x ← prox(forward(x) − mixing·Ωx)
    p ← p + (mixing/(2·step))·MΩx
    """

    def follow(self, order: Order) -> None:
        if not isinstance(order, Update):
            return super().follow(order)
        correction = self.mixing * self.graph.disagreement(self.view[0])
        self.backward_step(self.forward_step() - correction)
        self.price = self.price + correction * self.team.metric.diagonal / (2 * self.step)
