"""Where one fit stands."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfal.driver import explanations
from dfal.driver.certificate.verdict import Verdict
from dfal.result import Status


@dataclass
class Outcome:
    """The loop keeps it current, so that an abandoned wait loses nothing."""

    status: Status = "max_rounds"
    verdict: Verdict | None = None
    violation: float = math.nan
    rounds: int = 0

    def usable_verdict(self) -> Verdict | None:
        if self.verdict is None or self.status == "infeasible":
            return None
        return self.verdict if np.isfinite(self.verdict.model).all() else None

    def blame(self, obstacle: str) -> None:
        """There is no optimum, and so no gap to it."""
        assert self.verdict is not None
        self.verdict = replace(self.verdict, gap=None, obstacle=obstacle)

    def explanation(self) -> str | None:
        """What the status alone does not say."""
        verdict = self.verdict
        if verdict is None or self.status in ("cancelled", "infeasible"):
            return None
        if self.status == "converged":
            return explanations.NO_BOUND if verdict.gap is None else None
        if self.status == "stalled":
            return verdict.obstacle or explanations.stalled(verdict.objective, verdict.gap)
        return verdict.obstacle
