"""The kernels of the Cox loss, in the symbols of `cox.py`."""

import math

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import formula, lazy_kernel
from dfal_workers.model.losses.risk_sets import (
    EVENT_COUNT,
    EVENT_WEIGHT,
    EVENTS,
    OTHERS,
    Spans,
    least_at_risk,
    risk_sets,
    sums_at_risk,
    sums_over_follow_up,
    time_of,
)

_LEAST_SUM = 1e-140
"""Of a risk set, relative to the largest eᵗ. Below it a square underflows, so the loss is inf."""
_ROUNDING = 1e-14
"""Relative to the two sides of a difference."""


@formula
def _sums_over_terms(table: Array, time: int) -> tuple[float, float, float, float, float]:
    """Over this time's terms, hn = Σ sⁿ·c/R and qn = Σ sⁿ·c/R²."""
    weight = table[time, EVENT_WEIGHT]
    count = table[time, EVENT_COUNT]
    h0 = h1 = q0 = q1 = q2 = 0.0
    for k in range(int(count)):
        share = 1 - k / count
        total = table[time, OTHERS] + share * table[time, EVENTS]
        h = weight / count / total
        q = weight / count / total / total
        h0 += h
        h1 += share * h
        q0 += q
        q1 += share * q
        q2 += share**2 * q
    return h0, h1, q0, q1, q2


@lazy_kernel
def values_and_hazards(
    t: Array, y: Array, weights: Array, spans: Spans, values: Array, hazards: Array
) -> None:
    """An event's value is the mean of log(R/c) over its time's terms, less its t.

    A row's cumulative hazard is eᵗ times the baseline Σ c/R over the terms in which it is at risk.
    At its own time an event takes the share s of each.
    """
    largest, odds, table = risk_sets(t, y, weights, spans)
    mean_logs = np.zeros(len(table))
    steps = np.zeros((len(table), 2, 1))
    for time in range(len(table)):
        others = table[time, OTHERS]
        events = table[time, EVENTS]
        count = table[time, EVENT_COUNT]
        for k in range(int(count)):
            share = 1 - k / count
            ratio = (others + share * events) * count / table[time, EVENT_WEIGHT]  # R/c
            mean_logs[time] += math.log(ratio) / count if ratio > _LEAST_SUM else math.inf
            steps[time, OTHERS, 0] += 1 / ratio
            steps[time, EVENTS, 0] += share / ratio
    baseline = sums_over_follow_up(y, steps, table, spans)
    for i in range(len(t)):
        hazards[i] = odds[i] * baseline[i, 0]
        if y[i] > 0 and weights[i] > 0:
            values[i] = mean_logs[time_of(y[i])] + (largest - t[i])


@lazy_kernel
def hessian_times(
    t: Array, y: Array, weights: Array, spans: Spans, rows: Array, scores: bool, factors: Array
) -> Array:
    """For each row x, r·Σ (c/R)·(x − m) over its terms, where m = Σ p·x in a term.

    For `scores`, an event has w·(x − m̄) taken off, where m̄ is the mean of m at its time.
    Unless `factors` is empty, it has one for each time, by which that time's part is multiplied.
    """
    _, odds, table = risk_sets(t, y, weights, spans)
    risks = weights * odds
    width = rows.shape[1]
    sums = sums_at_risk(y, risks, rows, table, spans)
    baseline_steps = np.zeros((len(table), 2, 1))  # Σ c/R
    steps = sums  # Σ m·c/R. It overwrites each time's sums once they are read.
    means = np.zeros((len(table) if scores else 0, width))  # m̄
    for time in range(len(table)):
        h0, h1, q0, q1, q2 = _sums_over_terms(table, time)
        factor = factors[time] if time < len(factors) else 1.0
        baseline_steps[time, OTHERS, 0] = factor * h0
        baseline_steps[time, EVENTS, 0] = factor * h1
        if scores and table[time, EVENT_COUNT]:
            for j in range(width):
                total = h0 * sums[time, OTHERS, j] + h1 * sums[time, EVENTS, j]
                means[time, j] = total / table[time, EVENT_WEIGHT]
        for j in range(width):
            of_others = sums[time, OTHERS, j]
            of_events = sums[time, EVENTS, j]
            steps[time, OTHERS, j] = factor * (q0 * of_others + q1 * of_events)
            steps[time, EVENTS, j] = factor * (q1 * of_others + q2 * of_events)
    baseline = sums_over_follow_up(y, baseline_steps, table, spans)
    out = sums_over_follow_up(y, steps, table, spans)
    for i in range(len(t)):
        for j in range(width):
            out[i, j] = risks[i] * (baseline[i, 0] * rows[i, j] - out[i, j])
        if scores and y[i] > 0:
            time = time_of(y[i])
            factor = factors[time] if time < len(factors) else 1.0
            for j in range(width):
                out[i, j] -= factor * weights[i] * (rows[i, j] - means[time, j])
    return out


@lazy_kernel
def hessian_diagonal(t: Array, y: Array, weights: Array, spans: Spans) -> Array:
    """Σ c·p·(1 − p)/w over each row's terms. What is only rounding is 0."""
    _, odds, table = risk_sets(t, y, weights, spans)
    steps = np.zeros((len(table), 2, 2))
    for time in range(len(table)):
        h0, h1, q0, _, q2 = _sums_over_terms(table, time)
        steps[time, OTHERS, 0] = h0
        steps[time, EVENTS, 0] = h1
        steps[time, OTHERS, 1] = q0
        steps[time, EVENTS, 1] = q2
    sums = sums_over_follow_up(y, steps, table, spans)
    diagonal = np.empty(len(t))
    for i in range(len(t)):
        rest = sums[i, 0] - weights[i] * odds[i] * sums[i, 1]
        diagonal[i] = 0.0 if rest <= _ROUNDING * sums[i, 0] else odds[i] * rest
    return diagonal


@lazy_kernel
def least_by_time(values: Array, y: Array, weights: Array, spans: Spans) -> Array:
    """Over the rows at risk that have any weight."""
    _, _, table = risk_sets(np.zeros(len(y)), y, weights, spans)
    return least_at_risk(y, weights, values, table, spans)


@lazy_kernel
def entropy_bound(
    t: Array, y: Array, weights: Array, spans: Spans, change: Array
) -> tuple[float, float]:
    """In each term a row's probability grows by the share e, its change less the term's mean.

    The gap is Σ c·p·((1 + e)·log(1 + e) − e). From e = −1 on, that bracket is at most
    e²/2 − e³/6 + e⁴/3, so a term's central moments bound it. The fall is the largest −e.
    """
    _, odds, table = risk_sets(t, y, weights, spans)
    centre = (weights * change).sum() / max(weights.sum(), 1e-300)
    powers = np.zeros((len(t), 4))
    for i in range(len(t)):
        if weights[i] > 0:
            d = change[i] - centre
            powers[i, 0] = d
            powers[i, 1] = d**2
            powers[i, 2] = d**3
            powers[i, 3] = d**4
    sums = sums_at_risk(y, weights * odds, powers, table, spans)
    lowest = least_at_risk(y, weights, change, table, spans)
    m = np.empty(4)  # Σ p·d, …, Σ p·d⁴ in one term.
    gap = 0.0
    fall = 0.0
    for time in range(len(table) - 2, 0, -1):
        count = table[time, EVENT_COUNT]
        for k in range(int(count)):
            share = 1 - k / count
            total = table[time, OTHERS] + share * table[time, EVENTS]
            for j in range(4):
                m[j] = (sums[time, OTHERS, j] + share * sums[time, EVENTS, j]) / total
            second = m[1] - m[0] ** 2
            third = m[2] - 3 * m[0] * m[1] + 2 * m[0] ** 3
            fourth = m[3] - 4 * m[0] * m[2] + 6 * m[0] ** 2 * m[1] - 3 * m[0] ** 4
            gap += table[time, EVENT_WEIGHT] / count * (second / 2 - third / 6 + fourth / 3)
            fall = max(fall, m[0] - (lowest[time] - centre))
    if not fall <= 1:
        gap = math.inf
    return gap, fall
