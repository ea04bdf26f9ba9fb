"""What the ADMM methods share: the two residuals from which the driver adapts their penalty."""

from dfal_workers.arrays import Array
from dfal_workers.methods.base import Method
from dfal_workers.tally import Tally
from dfal_workers.team import Team


class Balanced(Method):
    def __init__(self, team: Team, start: Array, price: Array) -> None:
        super().__init__(team, start, price)
        self.primal = self.dual = 0.0
        """Squared residuals, summed since the last report."""

    def measure(self, *args: object) -> Tally:
        tally = Tally({"primal": self.primal, "dual": self.dual})
        self.primal = self.dual = 0.0
        return tally
