"""Event times, and who is at risk at each."""

from typing import Annotated

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.errors import MessageError
from dfal_workers.marks import Held, Mark, Vector, Within, require
from dfal_workers.protocol.base import Operation
from dfal_workers.replies import PerSite, Reply, Sum

MOST_CELLS = 2**25
"""Of one table of groups by times."""


class Ascending(Mark):
    def check(self, value: Array, held: Held) -> None:
        if not np.isfinite(value).all() or (value[1:] <= value[:-1]).any():
            raise MessageError("must be finite, and ascend")


Grid = Annotated[Vector, Ascending()]
"""Times."""


class EventTimes(Reply):
    times: PerSite[Array]
    """Each node's distinct ones. A site in a group does not give them."""


class ListEventTimes(Operation[EventTimes]):
    pass


class DistinctTimes(Reply):
    count: Sum[int]
    """Of each node's event times. It bounds the number of all."""


class CountEventTimes(Operation[DistinctTimes]):
    pass


class TimeSketch(Reply):
    table: Sum[Array]
    """An invertible Bloom lookup table of the events' times."""


class SketchEventTimes(Operation[TimeSketch]):
    buckets: Annotated[int, Within(1, 2**18)]
    """For each of the table's hash functions."""
    seed: Annotated[int, Within(0, 2**16)]


class RiskSets(Reply):
    """Summed weights. Each field has a row for each group."""

    rows: Sum[Array]
    events: Sum[Array]
    at_risk: Sum[Array]
    """These two have a column for each time of the grid."""
    at_risk_when_stated: Sum[Array]


class CountRiskSets(Operation[RiskSets]):
    grid: Grid
    """The event times of all sites."""
    stated: Grid
    """Further times, at which only the numbers at risk are wanted."""
    groups: Annotated[int, Within(1, MOST_CELLS)]
    """How many strata the schema has, or 1 for all rows together."""

    def check_fields(self, held: Held) -> None:
        cells = self.groups * max(len(self.grid), len(self.stated))
        require(cells <= MOST_CELLS, "groups", "are too many for so many times")
