"""Minus the log partial likelihood within strata, with late entry and Efron's ties.

Here y says when a row is at risk, as in `data.design.ranks`, and is positive for an event. A row's
risk is r = w·eᵗ. A time with d events has d terms, each with the events' mean weight c, as in R's
coxph. In the term k = 0, …, d − 1, those events count with the share s = 1 − k/d:

    R = Σ r over the other rows at risk + s·Σ r over the events
    loss = Σ c·log(R/c) over the terms − Σ w·t over the events

Dividing by c shifts the loss by a constant, and keeps it nonnegative. A row's probability p in a
term is its part of R. A rank that no row has ends a stratum, so that one pass can take several.
"""

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.design.ranks import has_spans, last_ranks, one_after_another, representatives
from dfal_workers.data.targets.event_time import EventTime
from dfal_workers.model.losses import efron
from dfal_workers.model.losses.base import FenchelGap, ShardLoss, Terms
from dfal_workers.model.losses.risk_sets import Spans

_NO_FACTORS = np.zeros(0)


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
        efron.values_and_hazards(*_for_kernel(t, y, weights), values, hazards)
        return values, hazards - (y > 0), hazards

    def hessian_times(self, t: Array, y: Array, weights: Array, change: Array) -> Array:
        """Σ c·(diag p − ppᵀ)·change, over the terms."""
        rows = _as_rows(change[None], y, weights)
        return _hessian_times(t, y, weights, rows)[:, 0]

    def hessian_diagonal(self, t: Array, y: Array, weights: Array) -> Array:
        """Per unit of weight. It is 0 for a row that is never at risk beside another."""
        return efron.hessian_diagonal(*_for_kernel(t, y, weights))

    def joined(self, targets: list[Array]) -> Array:
        return one_after_another(targets)

    def centred(self, t: Array, y: Array, change: Array) -> Array:
        return _differences(change, y, np.ones(len(y), dtype=np.bool_))

    def gram(self, t: Array, y: Array, weights: Array, columns: Array, outputs: Indices) -> Array:
        rows = _as_rows(columns, y, weights)
        return np.asarray(rows.T @ _hessian_times(t, y, weights, rows))

    def trend_sums(
        self, t: Array, y: Array, weights: Array, columns: Array, g: Array
    ) -> tuple[Array, Array]:
        """Σ gᵏ·U for k = 0, 1 and Σ gᵏ·V for k = 0, 1, 2, with a time's score U and information V.

        `g` is a function of time, and is given at each row's own.
        """
        rows = _as_rows(columns, y, weights)
        by_time = np.zeros(last_ranks(y).max(initial=0) + 1)
        by_time[last_ranks(y)] = g

        def products(power: int, scores: bool) -> Array:
            return _hessian_times(t, y, weights, rows, scores, by_time**power)

        scores = [-products(power, True).sum(axis=0) for power in range(2)]
        information = [rows.T @ products(power, False) for power in range(3)]
        return np.array(scores), np.array(information)

    def row_scores(
        self, t: Array, y: Array, weights: Array, columns: Array, outputs: Indices
    ) -> Array:
        """Lin and Wei's score residuals, which also count a row's part in others' risk sets."""
        rows = _as_rows(columns, y, weights)
        return _hessian_times(t, y, weights, rows, scores=True).T

    def fenchel_gap(self, t: Array, y: Array, weights: Array, change: Array) -> FenchelGap:
        if has_spans(y):
            change = _differences(change, y, weights > 0)
        gap, fall = efron.entropy_bound(*_for_kernel(t, y, weights), change)
        return FenchelGap(gap, fall)

    def margins(self, change: Array, y: Array, weights: Array) -> Array:
        """Of each event over the lowest and the highest row of its risk set."""
        events = (y > 0) & (weights > 0)
        times = last_ranks(y[events])
        lowest = efron.least_by_time(change, y, weights, _spans(y))[times]
        highest = -efron.least_by_time(-change, y, weights, _spans(y))[times]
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
        _, times, counts = np.unique(last_ranks(y[events]), return_inverse=True, return_counts=True)
        masses = np.bincount(times, weights[events])
        return -float(masses @ np.log(masses / counts))

    @staticmethod
    def inverse_link(t: Array) -> Array:
        return np.exp(t)


def _hessian_times(
    t: Array,
    y: Array,
    weights: Array,
    rows: Array,
    scores: bool = False,
    factors: Array = _NO_FACTORS,
) -> Array:
    return efron.hessian_times(*_for_kernel(t, y, weights), rows, scores, factors)


def _for_kernel(t: Array, y: Array, weights: Array) -> tuple[Array, Array, Array, Spans]:
    """A stratum whose t lies far below another's would otherwise underflow."""
    if not has_spans(y):
        return t, y, weights, None
    return _differences(t, y, weights > 0), y, weights, True


def _spans(y: Array) -> Spans:
    return True if has_spans(y) else None


def _differences(changes: Array, y: Array, counted: Mask) -> Array:
    """Less a constant in each stratum. That changes nothing, and now cancels exactly."""
    own = changes[..., representatives(y, counted)] if has_spans(y) else changes[..., :1]
    return np.asarray(changes - own)


def _as_rows(columns: Array, y: Array, weights: Array) -> Array:
    return np.ascontiguousarray(_differences(columns, y, weights > 0).T)
