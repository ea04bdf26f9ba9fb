"""Where one fit stands."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfal.driver import explanations
from dfal.driver.check import Check
from dfal.result import Status


@dataclass
class Outcome:
    """The loop keeps it current, so that an abandoned wait loses nothing."""

    status: Status = "max_rounds"
    check: Check | None = None
    violation: float = math.nan
    rounds: int = 0

    def usable_check(self) -> Check | None:
        if self.check is None or self.status == "infeasible":
            return None
        return self.check if np.isfinite(self.check.model).all() else None

    def blame(self, obstacle: str) -> None:
        """There is no optimum, and so no gap to it."""
        assert self.check is not None
        self.check = replace(self.check, gap=None, obstacle=obstacle)

    def explanation(self) -> str | None:
        """What the status alone does not say."""
        check = self.check
        if check is None or self.status in ("cancelled", "infeasible"):
            return None
        if self.status == "converged":
            return explanations.NO_BOUND if check.gap is None else None
        if self.status == "stalled":
            return check.obstacle or explanations.stalled(check.objective, check.gap)
        return check.obstacle
