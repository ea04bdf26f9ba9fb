"""DFAL's inner loop, MS-APG: an accelerated step with each node's own length."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.lagrangian import Lagrangian
from dfal_workers.tally import Tally
from dfal_workers.team import Team


class Dfal(Lagrangian):
    """Nodes send y. Each extrapolates its neighbours' y for itself."""

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self._previous = start.copy()

    def update(self, rho: float, momentum: float, flat: float, per_degree: float) -> None:
        """The driver promises Ω ⪯ diag(flat + per_degree·degree)."""
        y = self.view[0]
        ahead = y + momentum * (y - self._previous)
        self._previous, self._ahead = y.copy(), ahead[: self.own]
        self._sigmas = rho * (flat + per_degree * self.graph.degrees)
        y[: self.own] = self.team.take(self._ahead, self._sigmas, self.slopes(rho, ahead))

    def measure(self, *args: object) -> Tally:
        y, metric = self.view[0, : self.own], self.team.metric
        mapping = (self._sigmas + self.lipschitz)[:, None] * (self._ahead - y)
        tally = self.subproblem_tally(metric.squared_norms(mapping))
        tally.sums["uphill"] = float(np.vdot(metric.apply(mapping), y - self._previous[: self.own]))
        return tally
