"""DFAL's inner loop, MS-APG: an accelerated step with each node's own length."""

from dfal_workers.arrays import Array
from dfal_workers.methods.lagrangian import LagrangianNodes
from dfal_workers.methods.team import Team
from dfal_workers.protocol.orders import AcceleratedUpdate, Order
from dfal_workers.protocol.rounds import Locate, Subproblem


class DfalNodes(LagrangianNodes):
    """Nodes send y. Each extrapolates its neighbours' y for itself.

    ȳ   = y + momentum·(y − y_before)
    y_i ← argmin_x  F_i(x) + (p_i + ρM(Ωȳ)_i)ᵀx + (σ_i/2)‖x − ȳ_i‖²_M
    """

    in_step = True

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self._previous = start.copy()

    def follow(self, order: Order) -> None:
        if not isinstance(order, AcceleratedUpdate):
            return super().follow(order)
        y = self.view[0]
        rho = order.rho
        y_bar = y + order.momentum * (y - self._previous)
        self._previous = y.copy()
        self._y_bar = y_bar[: self.own]
        self._sigmas = rho * (order.flat + order.per_degree * self.graph.degrees)
        y[: self.own] = self.team.take(self._y_bar, self._sigmas, self.slopes(rho, y_bar))

    def test(self, asked: Locate) -> Subproblem:
        """By the gradient mapping (σ_i + L_i)·(ȳ_i − y_i), which is 0 at the minimiser."""
        y = self.view[0, : self.own]
        mapping = (self._sigmas + self.lipschitz)[:, None] * (self._y_bar - y)
        return self.subproblem(self.team.metric.squared_norms(mapping))
