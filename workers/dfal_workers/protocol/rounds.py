"""Starting a method, reporting on it, and saving its state."""

import math
from dataclasses import field

from dfal_workers.arrays import Array
from dfal_workers.marks import Held, require, require_shape
from dfal_workers.protocol.base import Done, Operation
from dfal_workers.protocol.orders import LinkQuality, Run
from dfal_workers.replies import Max, Nested, PerSite, Reply, Sum


class StartMethod(Operation[Done]):
    method: str
    estimates: Array
    """One model for all, or one for each row of the host's part of the graph."""
    prices: Array | None = None
    links: LinkQuality | None = None
    sealed_prices: tuple[bytes, ...] = ()
    """From a checkpoint of a site in a group, for each own node. They add to the prices."""

    def check_fields(self, held: Held) -> None:
        rows = len(held.nodes) + len(held.neighbours)
        fits = self.estimates.shape in ((held.size,), (rows, held.size))
        require(fits, "estimates", f"must be one model of {held.size} entries, or {rows} of them")
        if self.prices is not None:
            require_shape(self.prices, "prices", len(held.nodes), held.size)
        if self.sealed_prices:
            one_each = len(self.sealed_prices) == len(held.nodes) and self.prices is not None
            require(one_each, "sealed_prices", "must go with prices, one for each node")


class Travel(Reply):
    """How far the prices and iterates have come since it was last asked."""

    primal: Sum[float]
    dual: Sum[float]

    def residual(self, rho: float, rounds: int) -> float:
        """ρ·√(primal + dual)/rounds: how far the optimality conditions were missed, on average."""
        return rho * math.sqrt(max(self.primal + self.dual, 0.0)) / rounds


class Subproblem(Reply):
    """Squared norms that say how well DFAL's subproblem is solved."""

    residual: Sum[float]
    largest_residual: Max[float]
    disagreement: Sum[float]
    spread: Sum[float]
    moved: Sum[float]
    value: Sum[float] = 0.0
    waiting: Sum[int] = 0


class Position(Reply):
    estimates: Sum[Array]
    violation: Max[float]
    cost: Sum[float | None] = None
    steering: Nested[Travel | Subproblem | None] = None
    refitted: Sum[int] = 0
    updates: Sum[int] = 0
    """The steps that free-running nodes have taken since the last report."""


class Locate(Operation[Position]):
    with_cost: bool = False
    with_travel: bool = False
    with_test: bool = False
    """Of DFAL's subproblem."""
    with_value: bool = False
    with_refit: bool = False
    """Each node then refits the Hessian of its local step, if its iterate has moved far."""
    rho: float = 0.0
    extrapolation: float = 0.0
    """For `afal`, whose iterate is z + extrapolation·u."""


class ContinuePath(Operation[Position]):
    """Start again from the last solution, moved on by `factor` times its last change."""

    factor: float


class NodeStates(Reply):
    states: PerSite[Array]
    sealed_prices: PerSite[bytes] = field(default_factory=dict)
    """Of the sites in a group, whose states leave only as a total."""


class SaveState(Operation[NodeStates]):
    """Each node's estimate and price."""


class SetFreeRun(Operation[Done]):
    run: Run | None
    """Lets the nodes run on their own clocks, under this number. None stops them."""
