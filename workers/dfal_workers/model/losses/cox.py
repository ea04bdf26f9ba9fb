"""Minus the log partial likelihood within strata, with Efron's ties.

Here y is the rank of a row's time, from 1, and is negative if the row is censored. A row's risk is
r = w·eᵗ. A time with d events has d terms, each with the events' mean weight c, as in R's coxph.
In the term k = 0, …, d − 1, those events count with the share s = 1 − k/d:

    R = Σ r over the other rows at risk + s·Σ r over the events
    loss = Σ c·log(R/c) over the terms − Σ w·t over the events

Dividing by c shifts the loss by a constant, and keeps it nonnegative. A row's probability p in a
term is its part of R. A rank that no row has ends a stratum, so that one pass can take several.
"""

import math

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.compiling import formula, lazy_kernel
from dfal_workers.data.targets.event_time import EventTime
from dfal_workers.model.losses.base import FenchelGap, ShardLoss, Terms

_LEAST_SUM = 1e-140
"""Of a risk set, relative to the largest eᵗ. Below it a square underflows, so the loss is inf."""

# The columns of the table that `_risk_sets` gives, with a line for each time.
_OTHERS = 0
"""Σ r over the rows at risk that have no event at this time."""
_EVENTS = 1
"""Σ r over those that have."""
_EVENT_WEIGHT = 2
_EVENT_COUNT = 3
_ROW_COUNT = 4
"""Of the rows with this time, whatever their weight. 0 ends a stratum."""


class Cox(ShardLoss):
    name = "cox"
    title = "Cox (time to an event)"
    link = "log"
    target = EventTime()
    ratio = "hazard ratio"
    joins = True
    of_margin = True
    recedes = True
    likelihood = True
    separable = False

    def terms(self, t: Array, y: Array, weights: Array) -> Terms:
        """With a row's cumulative hazard h = Σ c·p/w, its slope is h, less 1 for an event.

        The curvatures are h too: a diagonal above the Hessian.
        """
        values = np.zeros(len(t))
        hazards = np.empty(len(t))
        _values_and_hazards(t, y, weights, values, hazards)
        return values, hazards - (y > 0), hazards

    def hessian_times(self, t: Array, y: Array, weights: Array, change: Array) -> Array:
        """Σ c·(diag p − ppᵀ)·change, over the terms."""
        products = _hessian_times(t, y, weights, _shifted(change[None]), False)
        return np.asarray(products[:, 0])

    def joined(self, targets: list[Array]) -> Array:
        """Each node's ranks follow the last node's, with one left out between them."""
        shifted = []
        start = 0.0
        for y in targets:
            shifted.append(y + np.sign(y) * start)
            start += np.abs(y).max(initial=0) + 1
        return np.concatenate(shifted)

    def centred(self, t: Array, y: Array, change: Array) -> Array:
        """Less a constant."""
        return change - change[:1]

    def gram(self, t: Array, y: Array, weights: Array, columns: Array, outputs: Indices) -> Array:
        rows = _shifted(columns)
        return np.asarray(rows.T @ _hessian_times(t, y, weights, rows, False))

    def row_scores(
        self, t: Array, y: Array, weights: Array, columns: Array, outputs: Indices
    ) -> Array:
        """Lin and Wei's score residuals, which also count a row's part in others' risk sets."""
        return np.asarray(_hessian_times(t, y, weights, _shifted(columns), True).T)

    def fenchel_gap(self, t: Array, y: Array, weights: Array, change: Array) -> FenchelGap:
        gap, fall = _entropy_bound(t, y, weights, change)
        return FenchelGap(gap, fall)

    def margins(self, change: Array, y: Array, weights: Array) -> Array:
        """In one stratum: of each event over the lowest and the highest row of its risk set."""
        change = change[weights > 0]
        y = y[weights > 0]
        events = y > 0
        latest_first = np.argsort(-np.abs(y))
        last_at_risk = np.searchsorted(-np.abs(y[latest_first]), -y[events], side="right") - 1
        lowest = np.minimum.accumulate(change[latest_first])[last_at_risk]
        highest = np.maximum.accumulate(change[latest_first])[last_at_risk]
        return np.concatenate((change[events] - lowest, change[events] - highest))

    def held_out(self, t: Array, y: Array, weights: Array, training: Array) -> Array:
        """loss(all rows) − loss(training rows), after Verweij and van Houwelingen."""
        whole = weights * self.terms(t, y, weights)[0]
        rest = training * self.terms(t, y, training)[0]
        return np.asarray(whole - rest)

    def step_curvatures(self, t: Array, y: Array, weights: Array) -> Array:
        return np.asarray(self.terms(t, y, weights)[2])

    def likelihood_constant(self, y: Array, weights: Array) -> float:
        """−Σ c·log c over the terms, which undoes the division by c."""
        events = (y > 0) & (weights > 0)
        _, times, counts = np.unique(y[events], return_inverse=True, return_counts=True)
        masses = np.bincount(times, weights[events])
        return -float(masses @ np.log(masses / counts))

    @staticmethod
    def inverse_link(t: Array) -> Array:
        return np.exp(t)


def _shifted(columns: Array) -> Array:
    """As rows. A constant changes nothing, and now cancels exactly."""
    return np.ascontiguousarray((columns - columns[:, :1]).T)


@formula
def _time(y: float) -> int:
    return int(abs(y))


@formula
def _side(y: float) -> int:
    return _EVENTS if y > 0 else _OTHERS


@formula
def _risk_sets(t: Array, y: Array, weights: Array) -> tuple[float, Array, Array]:
    """The largest t, each row's e^(t − largest), and the table. Its risks are scaled likewise."""
    largest = -math.inf
    times = 0
    for i in range(len(t)):
        times = max(times, _time(y[i]))
        if weights[i] > 0:
            largest = max(largest, t[i])
    odds = np.zeros(len(t))
    table = np.zeros((times + 2, 5))
    for i in range(len(t)):
        time = _time(y[i])
        table[time, _ROW_COUNT] += 1.0
        if weights[i] > 0:
            odds[i] = math.exp(t[i] - largest)
            table[time, _side(y[i])] += weights[i] * odds[i]
            if y[i] > 0:
                table[time, _EVENT_WEIGHT] += weights[i]
                table[time, _EVENT_COUNT] += 1.0
    # All later rows of the stratum are at risk too.
    for time in range(times, 0, -1):
        if table[time, _ROW_COUNT]:
            table[time, _OTHERS] += table[time + 1, _OTHERS] + table[time + 1, _EVENTS]
    return largest, odds, table


@formula
def _risk_weighted_sums(y: Array, risks: Array, rows: Array, table: Array) -> Array:
    """Σ r·row for each time: over its other rows at risk, and over its events."""
    width = rows.shape[1]
    sums = np.zeros((len(table), 2, width))
    for i in range(len(y)):
        time = _time(y[i])
        side = _side(y[i])
        for j in range(width):
            sums[time, side, j] += risks[i] * rows[i, j]
    for time in range(len(table) - 2, 0, -1):
        if table[time, _ROW_COUNT]:
            for j in range(width):
                sums[time, _OTHERS, j] += sums[time + 1, _OTHERS, j] + sums[time + 1, _EVENTS, j]
    return sums


@lazy_kernel
def _values_and_hazards(t: Array, y: Array, weights: Array, values: Array, hazards: Array) -> None:
    """An event's value is the mean of log(R/c) over its time's terms, less its t.

    A row's cumulative hazard is eᵗ times the baseline Σ c/R over the terms up to its time. At its
    own time an event takes the share s of each.
    """
    largest, odds, table = _risk_sets(t, y, weights)
    mean_logs = np.zeros(len(table))
    baseline = np.zeros((len(table), 2))
    earlier = 0.0
    for time in range(len(table)):
        others = table[time, _OTHERS]
        events = table[time, _EVENTS]
        count = table[time, _EVENT_COUNT]
        baseline[time, _OTHERS] = earlier
        baseline[time, _EVENTS] = earlier
        for k in range(int(count)):
            share = 1 - k / count
            ratio = (others + share * events) * count / table[time, _EVENT_WEIGHT]  # R/c
            mean_logs[time] += math.log(ratio) / count if ratio > _LEAST_SUM else math.inf
            baseline[time, _OTHERS] += 1 / ratio
            baseline[time, _EVENTS] += share / ratio
        earlier = baseline[time, _OTHERS] if table[time, _ROW_COUNT] else 0.0
    for i in range(len(t)):
        time = _time(y[i])
        hazards[i] = odds[i] * baseline[time, _side(y[i])]
        if y[i] > 0 and weights[i] > 0:
            values[i] = mean_logs[time] + (largest - t[i])


@lazy_kernel
def _hessian_times(t: Array, y: Array, weights: Array, rows: Array, scores: bool) -> Array:
    """For each row x, r·Σ (c/R)·(x − m) over the terms up to its time, where m = Σ p·x in a term.

    For `scores`, an event has w·(x − m̄) taken off, where m̄ is the mean of m at its time.
    """
    _, odds, table = _risk_sets(t, y, weights)
    risks = weights * odds
    width = rows.shape[1]
    sums = _risk_weighted_sums(y, risks, rows, table)
    baseline = np.zeros((len(table), 2))  # Σ c/R
    cumulated = sums  # Σ m·c/R. It overwrites each time's sums once they are read.
    means = np.zeros((len(table), width))  # m̄
    earlier_baseline = 0.0
    earlier = np.zeros(width)
    for time in range(len(table)):
        others = table[time, _OTHERS]
        events = table[time, _EVENTS]
        weight = table[time, _EVENT_WEIGHT]
        count = table[time, _EVENT_COUNT]
        if not table[time, _ROW_COUNT]:
            earlier_baseline = 0.0
            earlier.fill(0.0)
        # Over this time's terms, hn = Σ sⁿ·c/R and qn = Σ sⁿ·c/R².
        h0 = h1 = q0 = q1 = q2 = 0.0
        for k in range(int(count)):
            share = 1 - k / count
            total = others + share * events
            h = weight / count / total
            q = weight / count / total / total
            h0 += h
            h1 += share * h
            q0 += q
            q1 += share * q
            q2 += share**2 * q
        baseline[time, _OTHERS] = earlier_baseline + h0
        baseline[time, _EVENTS] = earlier_baseline + h1
        earlier_baseline += h0
        per_weight = 1 / weight if count else 0.0
        for j in range(width):
            of_others = sums[time, _OTHERS, j]
            of_events = sums[time, _EVENTS, j]
            means[time, j] = (h0 * of_others + h1 * of_events) * per_weight
            cumulated[time, _EVENTS, j] = earlier[j] + q1 * of_others + q2 * of_events
            earlier[j] = earlier[j] + q0 * of_others + q1 * of_events
            cumulated[time, _OTHERS, j] = earlier[j]
    out = np.empty_like(rows)
    for i in range(len(t)):
        time = _time(y[i])
        side = _side(y[i])
        for j in range(width):
            out[i, j] = risks[i] * (baseline[time, side] * rows[i, j] - cumulated[time, side, j])
        if scores and y[i] > 0:
            for j in range(width):
                out[i, j] -= weights[i] * (rows[i, j] - means[time, j])
    return out


@lazy_kernel
def _entropy_bound(t: Array, y: Array, weights: Array, change: Array) -> tuple[float, float]:
    """In each term a row's probability grows by the share e, its change less the term's mean.

    The gap is Σ c·p·((1 + e)·log(1 + e) − e). From e = −1 on, that bracket is at most
    e²/2 − e³/6 + e⁴/3, so a term's central moments bound it. The fall is the largest −e.
    """
    _, odds, table = _risk_sets(t, y, weights)
    centre = (weights * change).sum() / max(weights.sum(), 1e-300)
    powers = np.zeros((len(t), 4))
    lowest = np.full(len(table), math.inf)
    for i in range(len(t)):
        if weights[i] > 0:
            d = change[i] - centre
            time = _time(y[i])
            powers[i, 0] = d
            powers[i, 1] = d**2
            powers[i, 2] = d**3
            powers[i, 3] = d**4
            lowest[time] = min(lowest[time], d)
    sums = _risk_weighted_sums(y, weights * odds, powers, table)
    m = np.empty(4)  # Σ p·d, …, Σ p·d⁴ in one term.
    gap = 0.0
    fall = 0.0
    for time in range(len(table) - 2, 0, -1):
        if table[time, _ROW_COUNT]:
            lowest[time] = min(lowest[time], lowest[time + 1])
        count = table[time, _EVENT_COUNT]
        for k in range(int(count)):
            share = 1 - k / count
            total = table[time, _OTHERS] + share * table[time, _EVENTS]
            for j in range(4):
                m[j] = (sums[time, _OTHERS, j] + share * sums[time, _EVENTS, j]) / total
            second = m[1] - m[0] ** 2
            third = m[2] - 3 * m[0] * m[1] + 2 * m[0] ** 3
            fourth = m[3] - 4 * m[0] * m[2] + 6 * m[0] ** 2 * m[1] - 3 * m[0] ** 4
            gap += table[time, _EVENT_WEIGHT] / count * (second / 2 - third / 6 + fourth / 3)
            fall = max(fall, m[0] - lowest[time])
    if not fall <= 1:
        gap = math.inf
    return gap, fall
