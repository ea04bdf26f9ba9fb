"""The test of proportional hazards. It takes sums over the events, and no event's time."""

from typing import Annotated

from dfal_workers.arrays import Array
from dfal_workers.marks import Entries, Held, Within, require
from dfal_workers.protocol.base import Operation
from dfal_workers.protocol.loss import OnePoint
from dfal_workers.replies import Reply, Sum

LATEST_TIME = 1e300


class EventTimeSums(Reply):
    """Over the events that have another row at risk. Both are inf if a policy withholds them."""

    weight: Sum[float]
    weighted_times: Sum[float]


class SumEventTimes(Operation[EventTimeSums]):
    """For their pooled mean, from which all sites then measure time."""


class TrendSums(Reply):
    """Of the model with the predictor x·(β + θ·g) at θ = 0, where g = time/mean_time − 1.

    U is the score of an event time, and V is its information. All are inf if they are withheld.
    """

    scores: Sum[Array]
    """Σ U and Σ g·U."""
    information: Sum[Array]
    """Σ V, Σ g·V and Σ g²·V."""


class SumTrends(Operation[TrendSums]):
    at: OnePoint
    entries: Entries
    mean_time: Annotated[float, Within(0, LATEST_TIME)]

    def check_fields(self, held: Held) -> None:
        require(self.mean_time > 0, "mean_time", "must be positive")
