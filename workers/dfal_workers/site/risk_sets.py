"""Handlers that give event times, and count who is at risk at each."""

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.data.design.shard import Shard
from dfal_workers.marks import require
from dfal_workers.protocol import risk_sets as protocol
from dfal_workers.site.phases import HostState, Loaded, LoadedNode
from dfal_workers.sums.time_grid import places_on, tolerance_of
from dfal_workers.sums.time_sketch import sketch


def list_event_times(node: LoadedNode, asked: protocol.ListEventTimes) -> protocol.EventTimes:
    return protocol.EventTimes({node.number: np.unique(_event_times(node.shard))})


def count_event_times(node: LoadedNode, asked: protocol.CountEventTimes) -> protocol.DistinctTimes:
    return protocol.DistinctTimes(len(np.unique(_event_times(node.shard))))


def sketch_event_times(host: HostState, asked: protocol.SketchEventTimes) -> protocol.TimeSketch:
    times = np.concatenate([_event_times(node.shard) for node in host.at(Loaded).nodes])
    return protocol.TimeSketch(sketch(times, asked.buckets, asked.seed))


def _event_times(shard: Shard) -> Array:
    if (follow_up := shard.follow_up) is None:
        return np.zeros(0)
    return follow_up.times[follow_up.events & (shard.weights > 0)]


def count_risk_sets(host: HostState, asked: protocol.CountRiskSets) -> protocol.RiskSets:
    """For all the host's nodes at once, as a table for each could fill the memory."""
    follow_up, weights = _all_rows([node.shard for node in host.at(Loaded).nodes])
    count = asked.groups
    groups = follow_up.strata
    if groups is None or count == 1:
        groups = np.zeros(len(weights), np.intp)
    require((groups < count).all(), "groups", "must be 1, or the number of strata")
    rows = _summed(groups, weights, count)

    shape = count, len(asked.grid)
    start, stop = places_on(asked.grid, follow_up)
    ends = follow_up.events & (stop > 0)
    cells = groups * len(asked.grid) + stop - 1
    events = _summed(cells[ends], weights[ends], count * len(asked.grid)).reshape(shape)
    # In two parts, so that where nobody survives the two tables agree to the last digit.
    at_risk = events + _covering(groups, start, stop - ends, weights, shape)

    start, stop = places_on(asked.stated, follow_up, tolerance_of(asked.grid))
    when_stated = _covering(groups, start, stop, weights, (count, len(asked.stated)))
    return protocol.RiskSets(rows, events, at_risk, when_stated)


def _all_rows(shards: list[Shard]) -> tuple[FollowUp, Array]:
    """With their weights."""
    parts = [(shard.follow_up, shard.weights) for shard in shards if shard.follow_up is not None]
    times = [np.zeros(0)]
    events = [np.zeros(0, np.bool_)]
    entries = [np.zeros(0)]
    strata = [np.zeros(0, np.intp)]
    for own, weights in parts:
        times.append(own.times)
        events.append(own.events)
        entries.append(np.full(len(weights), -np.inf) if own.entries is None else own.entries)
        strata.append(np.zeros(len(weights), np.intp) if own.strata is None else own.strata)
    joined = FollowUp(
        times=np.concatenate(times),
        events=np.concatenate(events),
        entries=np.concatenate(entries),
        strata=np.concatenate(strata),
    )
    return joined, np.concatenate([np.zeros(0), *(weights for _, weights in parts)])


def _covering(
    groups: Indices, start: Indices, stop: Indices, weights: Array, shape: tuple[int, int]
) -> Array:
    """By group, Σ w over the rows with start ≤ j < stop, for each j."""
    count, length = shape
    first_cells = groups * (length + 1)

    def running_total(values: Array) -> Array:
        changes = _summed(first_cells + start, values, count * (length + 1))
        changes -= _summed(first_cells + stop, values, count * (length + 1))
        return changes.reshape(count, length + 1).cumsum(axis=1)[:, :-1]

    totals = running_total(weights)
    if (weights % 1).any():  # Rounding would leave a trace of rows that have gone.
        totals[running_total(np.sign(weights)) == 0] = 0
    return totals


def _summed(places: Indices, weights: Array, length: int) -> Array:
    return np.bincount(places, weights, length).astype(float, copy=False)
