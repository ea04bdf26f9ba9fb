"""Handlers that sum up a fitted model. No prediction of a single row leaves."""

from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.design.shard import Shard
from dfal_workers.data.targets.base import Quality, Scored
from dfal_workers.linear import linear_predictor
from dfal_workers.protocol import statistics as protocol
from dfal_workers.protocol.base import Done
from dfal_workers.site.phases import HostState, Loaded, LoadedNode, Posed, PosedPart
from dfal_workers.site.policy.steepness import Evaluation
from dfal_workers.sums.class_cost import indicators
from dfal_workers.sums.expansion import LocalExpansion
from dfal_workers.sums.profiled import ProfiledExpansion


def measure_quality(node: LoadedNode, asked: protocol.MeasureQuality) -> Quality:
    shard = node.shard
    loss = node.loss
    if not (kept := shard.weights > 0).any():
        return Quality({}, None)
    folds = np.zeros(len(kept), np.intp) if asked.folds is None else node.fold_of_rows(asked.folds)
    t = _predictions(shard, asked.models, folds)
    y = shard.y
    weights = shard.weights
    origin = asked.target_mean - shard.taken_off
    if node.own_intercept:
        t[:, 0] += _own_intercepts(node, folds, asked.models, asked.site_intercepts)
        if not (kept := kept & ~np.isnan(t[:, 0])).any():
            return Quality({}, None)
    if not kept.all():
        t = t[kept]
        y = y[kept]
        weights = weights[kept]
        folds = folds[kept]
        origin = np.broadcast_to(origin, kept.shape)[kept]
    least_rows = 1 if node.fixed_folds is None else node.fixed_folds.policy.min_count
    scored = Scored(t, loss.inverse_link, y, weights, folds, origin, asked.edges, least_rows)
    with np.errstate(all="ignore"):
        sums, bins = loss.target.score_sums(scored)
        if _is_score_too_steep(node, scored):
            sums = [np.inf] * len(sums)
            bins = None if bins is None else np.full_like(bins, np.inf)
    return Quality({node.number: np.array(sums, dtype=float)}, bins)


def _is_score_too_steep(node: LoadedNode, rows: Scored) -> bool:
    if node.watch is None:
        return False
    node.watch.count_request(1)
    loss = node.loss
    if loss.link == "identity" or loss.target.own_baseline:
        return False  # Their scores are moments of the rows, or counts of pairs.
    outputs = rows.t.shape[1]
    y = indicators(rows.y, outputs) if loss.target.per_class else rows.y
    at = Evaluation(loss, rows.t.T.ravel(), y, np.tile(rows.weights, outputs))
    squared_errors = [(loss.inverse_link(at.t) - y) ** 2] if loss.link == "log" else []
    return node.watch.withholds(at, squared_errors)


def _own_intercepts(
    node: LoadedNode, folds: Indices, models: list[tuple[Array, Array]], given: dict[int, float]
) -> Array:
    """What each row's prediction lacks. It is NaN where the training rows give no intercept."""
    if node.number in given:
        return np.full(len(folds), given[node.number] - models[0][1][0])
    shard = node.shard
    lacking = np.full(len(folds), np.nan)
    for fold in np.unique(folds).tolist():
        training = node.as_site(shard.weights * (folds != fold))
        if training.has_intercept.all():
            t = _predictions(shard, models, np.full(len(folds), fold))[:, 0]
            lacking[folds == fold] = training.best_intercepts(t)[0]
    return lacking


def _predictions(shard: Shard, models: list[tuple[Array, Array]], folds: Indices) -> Array:
    """A column for each output."""
    t = np.empty((len(folds), len(models[0][1])))
    for fold in np.unique(folds).tolist():
        rows = folds == fold
        coefficients, intercepts = models[fold]
        if rows.all():
            t[:] = linear_predictor(shard.X, coefficients.T, intercepts)
        else:
            # In blocks, as picking rows copies them.
            for block in np.array_split(np.flatnonzero(rows), 1 + shard.X.size // 2**20):
                t[block] = linear_predictor(shard.X[block], coefficients.T, intercepts)
    return t if shard.offsets is None else t + shard.offsets[:, None]


def begin_inference(host: HostState, asked: protocol.BeginInference) -> Done:
    loaded = host.at(Loaded)
    host.leave(Posed.depth)  # The fit's copies of the rows go first.
    losses = [node.local_loss(node.cost(asked.objective)) for node in loaded.nodes]
    host.enter(Posed(losses, loaded.threads))
    return Done()


def sum_influence(part: PosedPart, asked: protocol.SumInfluence) -> protocol.Influence:
    at = part.loss.expansion(asked.at)
    if (watch := part.node.watch) is None:
        return _influence(at, asked)
    watch.count_request(1)
    smooth = at.smooth
    with np.errstate(all="ignore"):
        sums = _influence(at, asked)
        squares = [at.weights * at.slopes**2]
        if smooth.loss.dispersed or smooth.loss.counts:
            squares.append(at.slopes**2 / smooth.loss.information(at.t, smooth.y, at.weights))
    evaluation = Evaluation(smooth.loss, at.t, smooth.y, at.weights, at.smoothing)
    return _withheld(sums) if watch.withholds(evaluation, squares) else sums


def _withheld(sums: protocol.Influence) -> protocol.Influence:
    """The counts and the constant stay, as no model changes them."""
    squares = None if sums.score_squares is None else np.full_like(sums.score_squares, np.inf)
    intercepts = {
        node: protocol.InterceptSums(
            np.inf, np.full_like(own.means, np.inf), np.inf, np.full_like(own.with_scores, np.inf)
        )
        for node, own in sums.site_intercepts.items()
    }
    return replace(
        sums,
        pearson=np.inf,
        squared_residuals=np.inf,
        score_squares=squares,
        site_intercepts=intercepts,
    )


def _influence(at: LocalExpansion, asked: protocol.SumInfluence) -> protocol.Influence:
    shard = at.smooth.shard
    loss = at.smooth.loss
    squares = None
    kept = shard.weights > 0
    if asked.basis is not None and asked.by_site:
        score = at.gradient[asked.entries] @ asked.basis
        squares = np.outer(score, score)
    elif asked.basis is not None:
        squares = at.score_squares(asked.entries, asked.basis)
    pearson = 0.0
    if loss.dispersed or loss.counts:
        variances = loss.information(at.t, at.smooth.y, at.weights)
        pearson = float(shard.weights[kept] @ (at.slopes**2 / variances)[kept])
    constant = loss.likelihood_constant(shard.y[kept], shard.weights[kept])
    intercepts = {}
    if isinstance(at, ProfiledExpansion) and kept.any():
        intercepts = dict.fromkeys(at.smooth.sizes, _intercept_sums(at, asked.entries, asked.basis))
    rows = int(kept.sum())
    sites = int(kept.any())
    residuals = float(np.sum((at.weights * at.slopes)[at.weights > 0] ** 2))
    return protocol.Influence(rows, sites, pearson, residuals, constant, squares, intercepts)


def _intercept_sums(
    at: ProfiledExpansion, entries: Indices, basis: Array | None
) -> protocol.InterceptSums:
    (means,) = at.column_means(entries)
    squares = np.where(at.weights > 0, at.weights * at.slopes, 0.0) ** 2
    with_scores = np.zeros(0)
    if basis is not None:
        with_scores = (at.smooth.adjoint(squares)[entries] - squares.sum() * means) @ basis
    (curvature,) = at.smooth.sites.sums(at.curvatures).tolist()
    return protocol.InterceptSums(curvature, means, float(squares.sum()), with_scores)
