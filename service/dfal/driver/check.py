"""What the loop learns from a check of the iterates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from dfal_workers.arrays import Array
from dfal_workers.tally import Tally


@dataclass(frozen=True)
class Check:
    model: Array
    objective: float
    gap: float | None
    distance: float
    """How far from done, in tolerances: at most 1 means converged."""
    constraint_violation: float | None = None
    infeasible: bool = False


def counts_as_zero(objective: float, tolerance: float, start_loss: float) -> bool:
    """An optimum of 0 has no relative error, so judge it against the empty model's loss."""
    return objective <= 1e-6 * tolerance * start_loss


class Judge(Protocol):
    def start(self, report: Tally, final: bool = False) -> Callable[[], Check]:
        """Queue a check of the reported iterates, and give a function that completes it."""
