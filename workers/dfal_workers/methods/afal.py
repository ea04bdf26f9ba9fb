"""DFAL's inner loop by accelerated randomized block coordinate descent (ARBCD)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.lagrangian import Lagrangian
from dfal_workers.tally import Tally
from dfal_workers.team import Team


class Afal(Lagrangian):
    """Nodes send z and u. The iterate is z + u/(N·t)², with t from the shared schedule."""

    channels = 2

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self._point, self._best = start.copy(), start.copy()
        self._start_from(start)

    def estimates(self) -> Array:
        return self._point

    def update(self, rho: float, size: int, turns: Sequence[tuple[int, float]]) -> None:
        z, u = self.view
        for node, t in turns:
            i = self.graph.row_of.get(node, self.own)
            if i >= self.own:
                continue
            weight = 1 / (size * t) ** 2
            pull_z, pull_u = (self.graph.disagreement(v, i, i + 1)[0] for v in (z, u))
            slope = self.price[i] + rho * self.team.metric.apply(pull_z + weight * pull_u)
            sigma, at = rho * self.graph.degrees[i], z[i] + weight * u[i]
            new = self.team.nodes[i].step.take_long(z[i], sigma, slope, at, t)
            u[i] += size * size * t * (1 - t) * (new - z[i])
            z[i] = new

    def measure(self, *args: Any) -> Tally:
        rho, weight, with_value = args
        self._point = self.view[0] + weight * self.view[1]
        x, sigmas = self._point[: self.own], rho * self.graph.degrees
        trial = self.team.take(x, sigmas, self.slopes(rho, self._point))
        mapping = (sigmas + self.lipschitz)[:, None] * (x - trial)
        tally = self.subproblem_tally(self.team.metric.squared_norms(mapping))
        if with_value:
            linear = float(np.vdot(self.price, x))
            tally.sums["value"] = self.team.cost(x) + linear + rho * tally.sums["spread"] / 2
        return tally

    def keep(self) -> None:
        """This attempt at the subproblem is the best so far."""
        self._best = self._point.copy()

    def retry(self) -> None:
        self._start_from(self.anchor)

    def raise_prices(self, rho: float) -> None:
        self._start_from(self._best)
        super().raise_prices(rho)

    def _start_from(self, point: Array) -> None:
        self._point = point.copy()
        self.view[0], self.view[1] = point, 0.0
