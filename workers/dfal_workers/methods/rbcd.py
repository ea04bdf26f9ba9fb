"""DFAL's inner loop by randomized block coordinate descent, which needs no step count."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.lagrangian import LagrangianNodes
from dfal_workers.methods.team import Team
from dfal_workers.protocol.orders import (
    AwaitSteps,
    CloseSubproblem,
    Order,
    RaisePrices,
    SetPenalty,
    Update,
)
from dfal_workers.protocol.rounds import Locate, Subproblem


class RbcdNodes(LagrangianNodes):
    """Channel 0 carries y, and may be stale. Channel 1 carries y as a subproblem ended.

    y_i ← argmin_x  F_i(x) + (p_i + ρM(Ωy)_i)ᵀx + (σ_i/2)‖x − y_i‖²_M, whenever node i is ready
    """

    channels = 2

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self.rho = 0.0
        self.quiet: float | None = None
        self._per_degree = 1.0
        self._subgradients = np.zeros_like(price)
        self._error_bounds = np.full(self.own, np.inf)
        """How far each subgradient may be off, through the gradient's change over the step."""
        self._has_stepped = np.zeros(self.own, dtype=bool)
        """Since the prices last changed."""

    def follow(self, order: Order) -> None:
        match order:
            case SetPenalty(rho, quiet, per_degree):
                self.rho = rho
                self.quiet = quiet
                self._per_degree = per_degree
            case Update():
                self.update(order.nodes or ())
            case CloseSubproblem():
                self.view[1, : self.own] = self.view[0, : self.own]
            case AwaitSteps():
                pass  # The host has waited.
            case _:
                super().follow(order)

    def update(self, nodes: Sequence[int]) -> None:
        for node in nodes:
            row = self.graph.row_of.get(node, self.own)
            if row < self.own:
                self.publish(row, *self.propose(row))

    def propose(self, i: int) -> tuple[Array, Array]:
        """The node's next value, and a subgradient of its cost there."""
        y = self.view[0, i]
        slope = self._slope(i)
        sigma = self.rho * self._per_degree * self.graph.degrees[i]
        new = self.team.nodes[i].step.take(y, sigma, slope)
        return new, -slope - sigma * self.team.metric.apply(new - y)

    def publish(self, i: int, new: Array, subgradient: Array) -> None:
        length = np.sqrt(self.team.metric.squared_norms(new - self.view[0, i]))
        self.view[0, i] = new
        self._subgradients[i] = subgradient
        self._error_bounds[i] = self.lipschitz[i] * length
        self._has_stepped[i] = True

    def has_work(self, i: int) -> bool:
        return not self._has_stepped[i] or self._residual(i) > self._small_residual(i)

    def raise_prices(self, order: RaisePrices) -> None:
        super().raise_prices(order)
        self._has_stepped[:] = False

    def test(self, asked: Locate) -> Subproblem:
        found = self.subproblem(np.array([self._residual(i) for i in range(self.own)]))
        return replace(found, waiting=int((~self._has_stepped).sum()))

    def _slope(self, i: int) -> Array:
        disagreement = self.graph.disagreement_at(self.view[0], i)
        return np.asarray(self.price[i] + self.rho * self.team.metric.apply(disagreement))

    def _small_residual(self, i: int) -> float:
        """As the driver has set it, or else ‖ρ(Ωy)_i‖²_M."""
        if self.quiet is not None:
            return float(self.quiet * self.graph.degrees[i])
        disagreement = self.graph.disagreement_at(self.view[0], i)
        return float(self.rho**2 * self.team.metric.squared_norms(disagreement))

    def _residual(self, i: int) -> float:
        """(‖subgradient + p_i + ρM(Ωy)_i‖ + its error bound)², in the norm of M⁻¹."""
        squared = self.team.metric.squared_dual_norms(self._subgradients[i] + self._slope(i))
        return float((np.sqrt(abs(squared)) + self._error_bounds[i]) ** 2)
