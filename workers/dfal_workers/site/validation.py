"""Handlers that validate a stored model. No prediction of a single row leaves."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.errors import InputError, MessageError
from dfal_workers.linear import linear_predictor
from dfal_workers.marks import require
from dfal_workers.methods.team import Threads
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol import validation as protocol
from dfal_workers.protocol.base import Done
from dfal_workers.protocol.setup import Objective
from dfal_workers.protocol.statistics import MeasureQuality
from dfal_workers.replies import merged
from dfal_workers.site.phases import Agreed, Applied, HostState, LoadedNode, Posed
from dfal_workers.site.policy.validation import check_predictions, check_steepness, limit_requests
from dfal_workers.site.risk_groups import groups_of
from dfal_workers.site.statistics import measure_quality


def apply_model(host: HostState, asked: protocol.ApplyModel) -> Done:
    if host.find(Applied) is not None:
        raise MessageError("was answered before, and the features are gone")
    agreed = host.at(Agreed)
    nodes = [_with_predictor(node, asked) for node in agreed.nodes]
    for node in nodes:
        _check_under_policy(node)
    threads = Threads(host.surroundings.threads, [node.shard.X.size for node in nodes])
    kept: dict[str, Any] = vars(agreed) | {"nodes": nodes, "threads": threads}
    host.enter(Applied(**kept, shifts=asked.shifts, requests=Counter()))
    return Done()


def _check_under_policy(node: LoadedNode) -> None:
    if node.watch is None or node.fixed_folds is None:
        return
    node.watch.count_request(1)
    check_predictions(node.shard.X[node.shard.weights > 0], node.fixed_folds)
    # Of a model with many classes only the scores leave, and those are watched themselves.
    if not node.loss.target.per_class:
        as_it_is = Objective(None, ModelLayout.plain(1, intercept=True), 1.0)
        check_steepness(node.cost(as_it_is), node.watch)


def _with_predictor(node: LoadedNode, asked: protocol.ApplyModel) -> LoadedNode:
    shard = node.shard
    intercepts = asked.intercepts + asked.site_intercepts.get(node.number, 0.0)
    offsets = shard.taken_off if shard.offsets is None else shard.offsets
    with np.errstate(all="ignore"):
        t = linear_predictor(shard.X, asked.coefficients.T, intercepts)
        t = np.ascontiguousarray(t + np.reshape(offsets, (-1, 1)))
    if not np.isfinite(t).all():
        raise InputError("the model's predictions overflow; check the units of the columns")
    return node._replace(
        shard=replace(shard, X=t, y=shard.y + shard.taken_off, offsets=None, taken_off=0.0)
    )


def count_predictions(
    host: HostState, asked: protocol.CountPredictions
) -> protocol.PredictionCounts:
    def count(node: LoadedNode) -> protocol.PredictionCounts:
        groups = _groups(node, asked.edges, applied.shifts)
        rows = np.bincount(groups, minlength=len(asked.edges) + 1)
        return protocol.PredictionCounts(rows.astype(float))

    applied = _counted(host, asked)
    return merged(applied.threads.map(count, applied.nodes))


def sum_risk_groups(host: HostState, asked: protocol.SumRiskGroups) -> protocol.RiskGroups:
    def add_up(node: LoadedNode) -> protocol.RiskGroups:
        return protocol.RiskGroups(_outcome_sums(node, asked.edges))

    applied = _counted(host, asked)
    return merged(applied.threads.map(add_up, applied.nodes))


def stratify_by_risk(host: HostState, asked: protocol.StratifyByRisk) -> protocol.ExpectedRisks:
    applied = _counted(host, asked)
    count = len(asked.edges) + 1
    rows = np.zeros(count)
    risks = np.zeros((count, asked.times))
    nodes = list(applied.nodes)
    for place, node in enumerate(nodes):
        shard = node.shard
        if shard.follow_up is None:
            continue
        require(node.number in asked.log_hazards, "log_hazards", "must have each node with rows")
        kept = shard.weights > 0
        groups = _groups(node, asked.edges, applied.shifts)
        rows += np.bincount(groups, minlength=count)
        predictor = _predictor(node)
        for time, by_stratum in enumerate(asked.log_hazards[node.number].T):
            with np.errstate(over="ignore"):
                risk = -np.expm1(-np.exp(predictor + _of_rows(node, by_stratum, "log_hazards")))
            risks[:, time] += np.bincount(groups, shard.weights[kept] * risk, count)
        strata = np.zeros(len(kept), dtype=np.intp)
        strata[kept] = groups
        follow_up = replace(shard.follow_up, strata=strata)
        nodes[place] = node._replace(shard=replace(shard, follow_up=follow_up))
    host.leave(Posed.depth)
    applied.nodes = nodes
    return protocol.ExpectedRisks(rows, risks)


def score_each_site(host: HostState, asked: protocol.ScoreEachSite) -> protocol.SiteScores:
    applied = _counted(host, asked)
    no_edges = np.zeros(0)
    as_they_are = np.eye(applied.outputs), np.zeros(applied.outputs)
    asking = MeasureQuality([as_they_are], None, asked.target_mean, {}, no_edges)

    def score(node: LoadedNode) -> protocol.SiteScores:
        scores = measure_quality(node, asking).sites
        if not (scores and protocol.predicts_mean(node.loss)):
            return protocol.SiteScores(scores, {})
        return protocol.SiteScores(scores, {node.number: _outcome_sums(node, no_edges)[0]})

    return merged(applied.threads.map(score, applied.nodes))


def _counted(host: HostState, asked: object) -> Applied:
    applied = host.at(Applied)
    applied.requests[type(asked)] += 1
    if applied.requests[protocol.StratifyByRisk] > isinstance(asked, protocol.StratifyByRisk):
        raise MessageError("cannot follow StratifyByRisk, which has changed the strata")
    limit_requests(host.guard, applied.requests)
    return applied


def _predictor(node: LoadedNode) -> Array:
    """Of the rows of positive weight."""
    return np.asarray(node.shard.X[node.shard.weights > 0, 0])


def _of_rows(node: LoadedNode, by_stratum: Array, name: str) -> Array:
    """Each such row's value."""
    kept = node.shard.weights > 0
    follow_up = node.shard.follow_up
    strata = np.zeros(len(kept), dtype=np.intp)
    if follow_up is not None and follow_up.strata is not None:
        strata = follow_up.strata
    require((strata < len(by_stratum)).all(), name, "must have each stratum")
    return by_stratum[strata[kept]]


def _groups(node: LoadedNode, edges: Array, shifts: Mapping[int, Array]) -> Indices:
    scores = _predictor(node)
    if node.number in shifts:
        scores = scores + _of_rows(node, shifts[node.number], "shifts")
    return groups_of(scores, edges, 1 if node.watch is None else node.watch.min_count)


def _outcome_sums(node: LoadedNode, edges: Array) -> Array:
    """A row of `OutcomeSums` for each group."""
    kept = node.shard.weights > 0
    weights = node.shard.weights[kept]
    y = node.shard.y[kept]
    if node.loss.target.labelled:
        y = (y > 0).astype(float)
    groups = _groups(node, edges, {})

    def total(terms: Array | None) -> Array:
        return np.bincount(groups, terms, len(edges) + 1).astype(float)

    with np.errstate(over="ignore"):
        means = node.loss.inverse_link(_predictor(node))
        terms = None, weights, weights * means, weights * y, weights * (y - means) ** 2
    return np.column_stack(list(map(total, terms)))
