"""The times at which any site has an event, and who is at risk at each."""

from collections.abc import Sequence

import numpy as np

from dfal.driver.network import Network
from dfal_workers.arrays import Array
from dfal_workers.errors import LimitError
from dfal_workers.protocol.risk_sets import (
    MOST_CELLS,
    CountEventTimes,
    CountRiskSets,
    ListEventTimes,
    RiskSets,
    SketchEventTimes,
)
from dfal_workers.sums.time_grid import as_grid
from dfal_workers.sums.time_sketch import buckets_for, times_in

_MOST_MASKED_CELLS = 2**21
"""A masked number takes seven times the bytes."""
_MOST_MASKED_TIMES = 500_000
"""Each takes about 380 bytes of a masked sketch."""
_SEEDS = 8
"""With a few hundred times, a few seeds in 100 fail."""
_ROUND_THEM = "round the times at the sites, as a number under 'times' in their policies does"


def event_times(network: Network) -> Array:
    """Distinct and ascending. Times that differ only by rounding count as one.

    Call it once the sites' rows are encoded. Under masks, it does not learn whose each time is.
    """
    if network.masked:
        return as_grid(_from_a_sketch(network))
    by_node = network.total(ListEventTimes()).times
    return as_grid(np.concatenate(list(by_node.values())))


def _from_a_sketch(network: Network) -> Array:
    count = network.total(CountEventTimes()).count
    if count > _MOST_MASKED_TIMES:
        raise LimitError(
            f"the sites' {count:,} event times are over the limit of {_MOST_MASKED_TIMES:,} "
            f"for masked sums; {_ROUND_THEM}"
        )
    for seed in range(_SEEDS):
        table = network.total(SketchEventTimes(buckets_for(count), seed)).table
        if (times := times_in(table, seed)) is not None:
            return times
    raise RuntimeError("the sites' event times cannot be read from their masked sums")


def risk_sets(
    network: Network, grid: Array, stated: Sequence[float] = (), groups: int = 1
) -> RiskSets:
    """`grid` is from `event_times`, `stated` ascends, and `groups` is 1 or the number of strata."""
    most = _MOST_MASKED_CELLS if network.masked else MOST_CELLS
    if groups * len(grid) > most:
        raise LimitError(
            f"{groups:,} groups at {len(grid):,} event times are over the limit of {most:,} "
            f"counts; compare fewer groups, or {_ROUND_THEM}"
        )
    return network.total(CountRiskSets(grid, np.array(stated, dtype=float), groups))
