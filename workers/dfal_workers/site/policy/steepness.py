"""When a model is too steep for a node's rows, so that a sum there would be mostly one row.

A model decides how much each row weighs: in the Hessian by its curvature, and in the gradient by
its slope. But at a small site, or beside an outlier, one row often carries a sum at the best model
too. What sets a crafted model apart is that the rows do not bear it out. So a model is too steep if

- fewer than `min_count` rows carry most of a sum, and it fits far worse than a constant does, or
- one row carries all but a trace of a sum, and its target does not account for that.

With strata or late entry, risk sets can be so small that fewer than `min_count` rows are ever
compared with another. Then every model is too steep.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.design.ranks import has_spans
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.losses.cox import Cox
from dfal_workers.site.policy.counts import effective_rows, is_few
from dfal_workers.sums.site_intercepts import SiteRows

_ROWS_FOR_EACH = 40
"""With fewer rows than this for each of the heaviest, those often carry half a sum by chance."""
_TRACE = 0.01
"""Of the heaviest row's term. If the others add up to less, they hide nothing of it."""
_SMALL_SITE = 300
"""With fewer rows, a sound model may be sure of all but one, so the trace shrinks with them."""
_WORSE_FIT = 1.5
"""Times a constant's loss. A sound model seldom gets there, even where the sites differ."""
_WORSE_HELD_OUT_FIT = 4.0
"""Rows that a model has not seen fit it less well, and only their total score leaves."""
_WORSE_LEVEL = 4.0
"""The same with the model's own intercept, which suits a site less well than the site's best."""
_WORSE_ROBUST_FIT = 10.0
"""A robust fit passes through single rows by its nature, so only its loss tells it apart."""
_WIDEST_RANGE = 100.0
"""Of predictions that are logarithms. Beyond it a loss is a step, which picks rows."""
_SCALING_STEPS = 5
"""They bring each class's mean probability near enough to its share of the rows."""


class Evaluation(NamedTuple):
    """A node's loss at the predictions t. With several classes, y has a row for each."""

    loss: ShardLoss
    t: Array
    y: Array
    weights: Array
    smoothing: float | None = None
    held_out: bool = False


def is_too_steep(at: Evaluation, min_count: int, other_terms: Sequence[Array] = ()) -> bool:
    """`other_terms` are those of any further sums in the reply, per unit of a row's weight."""
    if at.loss.quadratic or min_count == 1 or not at.weights.any():
        return False  # A quadratic's sums are the same few moments of the rows at every model.
    derivatives = _sizes(at, _derivatives(at))
    if isinstance(at.loss, Cox) and has_spans(at.y):
        # A row that fills its risk sets has a large hazard, but adds nothing to the Hessian.
        diagonal = _sizes(at, [at.loss.hessian_diagonal(at.t, at.y, at.weights)])
        if is_few(int(np.count_nonzero(diagonal)), min_count):
            return True
        derivatives = np.vstack((derivatives, diagonal))
    sizes = np.vstack((derivatives, _other_sizes(at, other_terms))) if other_terms else derivatives
    totals = sizes.sum(axis=1)
    if not np.isfinite(totals).all():
        return True
    robust = at.loss.link == "identity"
    few = min_count - 1
    # Most models end here, where even `few` rows like the heaviest would not make half a sum.
    if (2 * few * sizes.max(axis=1) > totals).any():
        if not robust and _is_all_one_row(at, derivatives):
            return True
        if _is_mostly_few_rows(at, sizes, few):
            return _fits_badly(at)
    return not robust and _is_a_step(at) and _fits_badly(at)


def _is_a_step(at: Evaluation) -> bool:
    return bool(np.ptp(at.t) > _WIDEST_RANGE and np.ptp(at.t[at.weights > 0]) > _WIDEST_RANGE)


def _derivatives(at: Evaluation) -> list[Array]:
    """Under a log link the model enters the slope as it does the curvature. The rest is y."""
    if at.smoothing is None:
        slopes, curvatures = at.loss.derivatives(at.t, at.y, at.weights)
    else:
        _, slopes, curvatures = at.loss.smoothed(at.t, at.y, at.weights, at.smoothing)
    return [curvatures, slopes] if at.loss.link == "logit" else [curvatures]


def _sizes(at: Evaluation, terms: Sequence[Array]) -> Array:
    """weight·|term|, with a column for each row, and a line for each sum and class."""
    sizes = np.abs(terms)
    sizes *= at.weights
    if np.isnan(sizes.sum()):  # Rows that have no weight may be infinite.
        sizes = np.where(at.weights > 0, sizes, 0.0)
    return np.asarray(sizes.reshape(-1, at.y.shape[-1]))


def _other_sizes(at: Evaluation, terms: Sequence[Array]) -> Array:
    """But for sums that the largest target leads, as it does the squared residuals of any model."""
    sizes = _sizes(at, terms)
    if at.loss.of_margin:
        return sizes
    return np.asarray(sizes[sizes.argmax(axis=1) != _sizes(at, [at.y]).argmax()])


def _heaviest_and_rest(sizes: Array, count: int) -> tuple[Array, Array]:
    """Each line's sum over its `count` heaviest rows, and over the others."""
    cut = max(sizes.shape[1] - count, 0)
    ordered = np.partition(sizes, cut, axis=1)
    return ordered[:, cut:].sum(axis=1), ordered[:, :cut].sum(axis=1)


def _row_count(at: Evaluation) -> float:
    return effective_rows(at.weights[: at.y.shape[-1]])


def _is_mostly_few_rows(at: Evaluation, sizes: Array, few: int) -> bool:
    """heaviest > rest·max(1, (40·few/rows)²)."""
    heaviest, rest = _heaviest_and_rest(sizes, few)
    if not (heaviest > rest).any():
        return False
    by_chance = (_ROWS_FOR_EACH * few / _row_count(at)) ** 2
    return bool((heaviest > max(by_chance, 1.0) * rest).any())


def _is_all_one_row(at: Evaluation, sizes: Array) -> bool:
    """rest < trace·heaviest. The trace shrinks as far as one target outweighs all the others."""
    heaviest, rest = _heaviest_and_rest(sizes, 1)
    if not (rest < _TRACE * heaviest).any():
        return False
    trace = min(_TRACE, (_row_count(at) / _SMALL_SITE) ** 3)
    return bool((rest * max(_target_odds(at), 1.0) < trace * heaviest).any())


def _target_odds(at: Evaluation) -> float:
    """The largest count or amount over the sum of the others. Other targets give 0."""
    if at.loss.link != "log" or at.loss.target.own_baseline:
        return 0.0
    (largest,), (others,) = _heaviest_and_rest(_sizes(at, [at.y]), 1)
    return float(largest / others) if others > 0 else 0.0


def _fits_badly(at: Evaluation) -> bool:
    of_constant = _least_loss(at, np.zeros(len(at.t)))
    worse = _WORSE_HELD_OUT_FIT if at.held_out else _WORSE_FIT
    if at.loss.link == "identity":
        worse = _WORSE_ROBUST_FIT
    # Under this link a far intercept picks the last row, even along the best direction.
    if at.loss.link == "logit" and _loss(at, at.t, at.weights) > _WORSE_LEVEL * of_constant > 0:
        return True
    return not _least_loss(at, at.t) <= worse * of_constant


def _least_loss(at: Evaluation, t: Array) -> float:
    """min_b Σ weight·loss(t + b), since a site's own level says nothing of a model's slopes."""
    loss = at.loss
    weights = at.weights
    if loss.target.per_class:
        t = _at_class_shares(at, t)
    elif loss.separable:
        site = SiteRows(loss, at.y, weights, [len(t)])
        t = t + site.best_intercepts(t)
        weights = site.weights
    return _loss(at, t, weights)


def _loss(at: Evaluation, t: Array, weights: Array) -> float:
    values = at.loss.first_order(t, at.y, weights)[0]
    return float(weights @ np.where(weights > 0, values, 0.0))


def _at_class_shares(at: Evaluation, t: Array) -> Array:
    """By iterative scaling: t_k ← t_k + log(Σ weight·y_k / Σ weight·p_k)."""
    by_class = t.reshape(at.y.shape)
    weights = at.weights[: at.y.shape[1]]
    observed = (at.y @ weights).clip(1e-12 * weights.sum())
    for _ in range(_SCALING_STEPS):
        expected = weights @ at.loss.inverse_link(by_class.T)
        by_class = by_class + np.log(observed / expected.clip(1e-300))[:, None]
    return by_class.ravel()
