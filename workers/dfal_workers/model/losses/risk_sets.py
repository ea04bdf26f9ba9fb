"""For kernels: sums over the rows at risk at each time, and over the times of each row at risk.

y is as in `data.design.ranks`, and a time is a rank. Rows that are at risk from the start of their
stratum take a running sum. Subtracting the rows that enter late from such a sum would leave only
rounding wherever their risks dwarf the others'. So they go through a segment tree instead, in
which nothing is subtracted: node k has the children 2k and 2k + 1, and the leaves are the times.
"""

import math
from typing import Literal

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.compiling import formula
from dfal_workers.data.design.ranks import MOST_RANKS

# The columns of the table that `risk_sets` gives, with a line for each time.
OTHERS = 0
"""Σ r over the rows at risk that have no event at this time."""
EVENTS = 1
"""Σ r over those that have."""
EVENT_WEIGHT = 2
EVENT_COUNT = 3
ROW_COUNT = 4
"""Of the rows with this time, whatever their weight. 0 ends a stratum."""

Spans = Literal[True] | None
"""Whether y has any. With None, which is a type of its own, numba compiles none of the trees."""

_MOST_NODES = 64
"""That cover an interval: two at each depth of the tree."""


@formula
def time_of(y: float) -> int:
    return int(abs(y))


@formula
def side_of(y: float) -> int:
    return EVENTS if y > 0 else OTHERS


@formula
def _span_of(y: float) -> int:
    return int((abs(y) - time_of(y)) * MOST_RANKS)


@formula
def _enters_late(y: float, table: Array) -> bool:
    return bool(table[time_of(y) - _span_of(y), ROW_COUNT])


@formula
def _cover(y: float, leaves: int, nodes: Indices) -> int:
    """Lists the nodes that cover the row's times at risk before its own, and gives their count."""
    high = leaves + time_of(y)
    low = high - _span_of(y) + 1
    count = 0
    while low < high:
        nodes[count] = low
        count += low & 1
        nodes[count] = high - 1
        count += high & 1
        low = (low + 1) // 2
        high //= 2
    return count


@formula
def risk_sets(t: Array, y: Array, weights: Array, spans: Spans) -> tuple[float, Array, Array]:
    """The largest t, each row's e^(t − largest), and the table. Its risks are scaled likewise."""
    largest = -math.inf
    times = 0
    for i in range(len(t)):
        times = max(times, time_of(y[i]))
        if weights[i] > 0:
            largest = max(largest, t[i])
    odds = np.zeros(len(t))
    table = np.zeros((times + 2, 5))
    for i in range(len(t)):
        time = time_of(y[i])
        table[time, ROW_COUNT] += 1.0
        if weights[i] > 0:
            odds[i] = math.exp(t[i] - largest)
            table[time, side_of(y[i])] += weights[i] * odds[i]
            if y[i] > 0:
                table[time, EVENT_WEIGHT] += weights[i]
                table[time, EVENT_COUNT] += 1.0
    if spans is not None:
        sums = sums_at_risk(y, weights * odds, np.ones((len(t), 1)), table, spans)
        for time in range(times + 1):
            table[time, OTHERS] = sums[time, OTHERS, 0]
    else:  # All later rows of the stratum are at risk too.
        for time in range(times, 0, -1):
            if table[time, ROW_COUNT]:
                table[time, OTHERS] += table[time + 1, OTHERS] + table[time + 1, EVENTS]
    return largest, odds, table


@formula
def sums_at_risk(y: Array, risks: Array, rows: Array, table: Array, spans: Spans) -> Array:
    """Σ r·row for each time: over its other rows at risk, and over its events."""
    times = len(table)
    width = rows.shape[1]
    sums = np.zeros((times, 2, width))
    for i in range(len(y)):
        if spans is None or not _enters_late(y[i], table):
            time = time_of(y[i])
            side = side_of(y[i])
            for j in range(width):
                sums[time, side, j] += risks[i] * rows[i, j]
    for time in range(times - 2, 0, -1):
        if table[time, ROW_COUNT]:
            for j in range(width):
                sums[time, OTHERS, j] += sums[time + 1, OTHERS, j] + sums[time + 1, EVENTS, j]
    if spans is None:
        return sums
    tree = np.zeros((2 * times, width))
    nodes = np.empty(_MOST_NODES, np.intp)
    for i in range(len(y)):
        if _enters_late(y[i], table):
            for j in range(width):
                sums[time_of(y[i]), side_of(y[i]), j] += risks[i] * rows[i, j]
            for k in range(_cover(y[i], times, nodes)):
                for j in range(width):
                    tree[nodes[k], j] += risks[i] * rows[i, j]
    for node in range(2, 2 * times):
        for j in range(width):
            tree[node, j] += tree[node // 2, j]
    for time in range(times):
        for j in range(width):
            sums[time, OTHERS, j] += tree[times + time, j]
    return sums


@formula
def sums_over_follow_up(y: Array, steps: Array, table: Array, spans: Spans) -> Array:
    """For each row, Σ steps[time, side] over its times at risk. It overwrites the steps.

    The side is that of the others, but for an event at its own time.
    """
    times = len(table)
    width = steps.shape[2]
    sums = np.empty((len(y), width))
    if spans is not None:
        tree = np.zeros((2 * times, width))
        for node in range(2 * times - 1, 1, -1):
            for j in range(width):
                if node >= times:
                    tree[node, j] = steps[node - times, OTHERS, j]
                tree[node // 2, j] += tree[node, j]
        nodes = np.empty(_MOST_NODES, np.intp)
        for i in range(len(y)):
            if _enters_late(y[i], table):
                for j in range(width):
                    sums[i, j] = steps[time_of(y[i]), side_of(y[i]), j]
                for k in range(_cover(y[i], times, nodes)):
                    for j in range(width):
                        sums[i, j] += tree[nodes[k], j]
    for time in range(1, times):
        if table[time, ROW_COUNT]:
            for j in range(width):
                steps[time, EVENTS, j] += steps[time - 1, OTHERS, j]
                steps[time, OTHERS, j] += steps[time - 1, OTHERS, j]
    for i in range(len(y)):
        if spans is None or not _enters_late(y[i], table):
            time = time_of(y[i])
            side = side_of(y[i])
            for j in range(width):
                sums[i, j] = steps[time, side, j]
    return sums


@formula
def least_at_risk(y: Array, weights: Array, values: Array, table: Array, spans: Spans) -> Array:
    """For each time, the least value of a row at risk that has any weight."""
    times = len(table)
    least = np.full(times, math.inf)
    for i in range(len(y)):
        if weights[i] > 0 and (spans is None or not _enters_late(y[i], table)):
            least[time_of(y[i])] = min(least[time_of(y[i])], values[i])
    for time in range(times - 2, 0, -1):
        if table[time, ROW_COUNT]:
            least[time] = min(least[time], least[time + 1])
    if spans is None:
        return least
    tree = np.full(2 * times, math.inf)
    nodes = np.empty(_MOST_NODES, np.intp)
    for i in range(len(y)):
        if weights[i] > 0 and _enters_late(y[i], table):
            least[time_of(y[i])] = min(least[time_of(y[i])], values[i])
            for k in range(_cover(y[i], times, nodes)):
                tree[nodes[k]] = min(tree[nodes[k]], values[i])
    for node in range(2, 2 * times):
        tree[node] = min(tree[node], tree[node // 2])
    for time in range(times):
        least[time] = min(least[time], tree[times + time])
    return least
