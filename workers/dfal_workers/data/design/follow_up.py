"""When each row is at risk of an event, and among which rows."""

import math

import numpy as np

from dfal_workers.arrays import EPSILON, Array, Indices, Mask
from dfal_workers.records import Record


class FollowUp(Record):
    """A row is at risk in (entry, time], as in R. Times that differ only by rounding are equal."""

    times: Array
    events: Mask
    entries: Array | None = None
    """Without them, every row is at risk from the start."""
    strata: Indices | None = None
    """Each row's position in `Schema.strata`."""


def tied_times(times: Array) -> tuple[Array, Indices]:
    """The distinct times in rising order, and the position of each time among them.

    Times that differ only by rounding, as 0.3 and 0.1 + 0.2 do, all count as the earliest of them,
    as in R's `coxph`.
    """
    distinct, places = np.unique(times, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > math.sqrt(EPSILON) * np.abs(distinct).mean())
    return distinct[is_new], (is_new.cumsum() - 1)[places]
