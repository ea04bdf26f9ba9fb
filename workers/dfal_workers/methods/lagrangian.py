"""What DFAL and its asynchronous forms share.

With ρ = 1/λ, a subproblem minimises Σ F_i(x_i) + Σ p_iᵀx_i + (ρ/2)·xᵀ(Ω ⊗ M)x, and then each node
sets p_i ← p_i + ρM(Ωx)_i. The paper's accumulated iterates x̄ enter only as p = Ωx̄/λ, so a node
keeps its price p_i instead.
"""

from abc import ABC, abstractmethod

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.base import MethodNodes
from dfal_workers.methods.team import Team
from dfal_workers.methods.travel import Odometer
from dfal_workers.protocol.orders import Order, RaisePrices
from dfal_workers.protocol.rounds import Locate, Subproblem, Travel


class LagrangianNodes(MethodNodes, ABC):
    in_step = False
    """Whether all nodes send in every round."""

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self.anchor = start.copy()
        """Where the subproblem started."""
        self.lipschitz = np.array([node.step.lipschitz for node in team.nodes])
        self._odometer = Odometer(self)

    def slopes(self, rho: float, view: Array) -> Array:
        """p_i + ρM(Ωx)_i, the gradient of the price and consensus terms."""
        return self.price + rho * self.team.metric.apply(self.graph.disagreement(view))

    def follow(self, order: Order) -> None:
        if not isinstance(order, RaisePrices):
            return super().follow(order)
        self.raise_prices(order)

    def raise_prices(self, order: RaisePrices) -> None:
        self.anchor = self.view[order.channel].copy()
        omega_x = self.graph.priced_disagreement(self.anchor, self.in_step)
        self.price = self.price + order.rho * self.team.metric.apply(omega_x)
        self._odometer.add_price_step(self.anchor)

    def measure(self, asked: Locate) -> Travel | Subproblem | None:
        if asked.with_test:
            return self.test(asked)
        return self._odometer.read() if asked.with_travel else None

    @abstractmethod
    def test(self, asked: Locate) -> Subproblem:
        """How well the subproblem is solved."""

    def subproblem(self, residuals: Array) -> Subproblem:
        """`residuals` holds each node's squared norm of a subgradient of the subproblem."""
        x = self.estimates()
        degrees = self.graph.degrees
        return Subproblem(
            residual=float(residuals @ (1 / degrees)),
            largest_residual=float(residuals.max()),
            disagreement=self.weighted_squares(self.graph.disagreement(x), 1 / degrees),
            spread=self.spread(x),
            moved=self.weighted_squares((x - self.anchor)[: self.own], degrees),
        )
