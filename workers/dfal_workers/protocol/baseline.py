"""A Cox model's baseline hazard at stated times."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.marks import Axes, Held, NotEmpty, Vector, Within, require
from dfal_workers.protocol.base import Operation
from dfal_workers.protocol.plan import MOST_TIMES
from dfal_workers.replies import PerSite, Reply


class SiteBaseline(NamedTuple):
    strata: Indices
    """Those that have rows."""
    log_hazards: Array
    """log H, by stratum and time. NaN is past the last follow-up, and +inf is withheld."""


class Baselines(Reply):
    sites: PerSite[SiteBaseline]


class EstimateBaseline(Operation[Baselines]):
    coefficients: Annotated[Array, Axes("features")]
    """In the user's units."""
    centre: float
    """The linear predictor of the row whose cumulative hazard H is wanted."""
    times: Annotated[Vector, NotEmpty(), Within(0, math.inf)]

    def check_fields(self, held: Held) -> None:
        require(len(self.times) <= MOST_TIMES, "times", f"must be at most {MOST_TIMES}")
        require((np.diff(self.times) > 0).all(), "times", "must ascend")
