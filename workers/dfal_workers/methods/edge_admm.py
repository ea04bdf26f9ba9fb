"""Over-relaxed ADMM with one consensus variable on each edge, and one exchange an iteration."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.base import Method
from dfal_workers.tally import Tally
from dfal_workers.team import Team


class EdgeAdmm(Method):
    """A node needs only the weighted mean of its edges' variables, and the sum of their prices."""

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self._halves = 0.5 / self.graph.degrees[:, None]
        self._centres = start[: self.own] - self._halves * self.graph.disagreement(start)
        self._anchor, self._summed = start[: self.own].copy(), np.zeros_like(start)

    def update(self, rho: float) -> None:
        sigmas = rho * self.graph.degrees
        self.view[0, : self.own] = self.team.take(self._centres, sigmas, self.price)

    def absorb(self, rho: float, relaxation: float) -> None:
        x, pull = self.view[0, : self.own], self.graph.disagreement(self.view[0])
        self.price = self.price + 0.5 * relaxation * rho * self.team.metric.apply(pull)
        self._centres += relaxation * (x - self._halves * pull - self._centres)
        self._summed += relaxation * self.view[0]

    def measure(self, *args: object) -> Tally:
        """How far prices and iterates have come since the last adaptation."""
        if not args[0]:
            return Tally()
        x = self.view[0, : self.own]
        primal = 0.5 * self.spread(self._summed)
        dual = self.weighted_squares(x - self._anchor, self.graph.degrees)
        self._anchor, self._summed = x.copy(), np.zeros_like(self._summed)
        return Tally({"primal": primal, "dual": dual})
