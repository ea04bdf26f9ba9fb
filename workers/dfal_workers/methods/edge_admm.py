"""Over-relaxed ADMM with one consensus variable on each edge, and one exchange an iteration."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.balanced import Balanced
from dfal_workers.team import Team


class EdgeAdmm(Balanced):
    """A node needs only the weighted mean of its edges' variables, and the sum of their prices."""

    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self._halves = 0.5 / self.graph.degrees[:, None]
        self._centres = start[: self.own] - self._halves * self.graph.disagreement(start)

    def update(self, rho: float) -> None:
        sigmas = rho * self.graph.degrees
        self.view[0, : self.own] = self.team.take(self._centres, sigmas, self.price)

    def absorb(self, rho: float, relaxation: float, measured: bool) -> None:
        x, pull = self.view[0, : self.own], self.graph.disagreement(self.view[0])
        force, move = self.team.metric.apply(pull), x - self._halves * pull - self._centres
        self.price = self.price + 0.5 * relaxation * rho * force
        self._centres += relaxation * move
        if measured:
            self.primal += 0.5 * float(np.vdot(x, force))
            self.dual += self.weighted_squares(move, self.graph.degrees)
