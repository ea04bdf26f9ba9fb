"""Handlers that give pooled statistics and build each node's local step."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.errors import MessageError
from dfal_workers.methods.local_steps.base import GradientStep, LocalStep
from dfal_workers.methods.local_steps.gram_step import GramStep
from dfal_workers.methods.local_steps.metric import Metric
from dfal_workers.methods.local_steps.quadratic_model import JointModel, QuadraticModel
from dfal_workers.methods.local_steps.wide_step import WideStep
from dfal_workers.methods.team import Member, Team
from dfal_workers.model.own_code import terms_with
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import scaled
from dfal_workers.protocol import setup as protocol
from dfal_workers.protocol.base import Done
from dfal_workers.protocol.setup import HessianPart, StepPlan
from dfal_workers.replies import merged
from dfal_workers.site.loss import local_losses
from dfal_workers.site.phases import HostState, Loaded, LoadedNode, Prepared
from dfal_workers.site.policy.steepness import Evaluation
from dfal_workers.sums import moments
from dfal_workers.sums.class_cost import indicators
from dfal_workers.sums.smooth import SmoothCost

_LARGEST_GRAM = 2048
"""Entries. A larger Gram matrix takes seconds to invert, and ρ changes several times."""
_BLOCK_ROWS = 2**16
"""A loss's temporary arrays then stay small beside the rows."""
_NEEDS_HESSIANS = "needs local steps that hold a Hessian"


def sum_columns(node: LoadedNode, asked: protocol.SumColumns) -> protocol.ColumnSums:
    if node.watch is not None:
        node.watch.count_request(len(asked.folds))
    weights = node.training_weights(asked.folds)
    if asked.means is None:
        return protocol.ColumnSums(weights.sum(axis=1), moments.column_sums(node.shard, weights))
    deviations = moments.deviations(node.shard, weights, asked.means)
    return protocol.ColumnSums(weights.sum(axis=1), deviations)


def count_classes(node: LoadedNode, asked: protocol.CountClasses) -> protocol.HeldOutClasses:
    holders = np.zeros((asked.classes, asked.folds))
    kept = node.shard.weights > 0
    classes = node.classes()[kept]
    holders[classes, 0 if asked.fold is None else node.fold_of_rows(asked.fold)[kept]] = 1
    weights = np.bincount(classes, node.shard.weights[kept], asked.classes).astype(float)
    return protocol.HeldOutClasses(holders, {node.number: weights > 0}, weights)


def at_intercept(node: LoadedNode, asked: protocol.EvaluateIntercept) -> protocol.InterceptTerms:
    if node.watch is not None:
        node.watch.count_request(len(asked.folds))
    shard = node.shard
    outputs = len(asked.intercepts)
    y = indicators(shard.y, outputs) if node.loss.target.per_class else shard.y - asked.target_mean
    t = asked.intercepts.repeat(len(shard.y)) + (0.0 if shard.offsets is None else shard.offsets)

    def of_block(*rows: Array) -> Array:
        curvatures = node.loss.step_curvatures(*rows) / outputs
        return np.asarray(np.stack((*node.loss.first_order(*rows), curvatures)) @ rows[2])

    def summed(weights: Array) -> Array:
        fitted = t
        if node.own_intercept and not asked.shared:
            fitted = t + node.as_site(weights, asked.target_mean).best_intercepts(t)
        rows = fitted, y, np.tile(weights, outputs)
        if node.watch is not None and node.watch.withholds(Evaluation(node.loss, *rows)):
            return np.full(3, np.inf)
        if len(t) <= _BLOCK_ROWS or outputs > 1 or not node.loss.separable:
            return of_block(*rows)
        blocks = (np.array_split(vector, len(t) // _BLOCK_ROWS) for vector in rows)
        return np.asarray(np.sum(list(map(of_block, *blocks)), axis=0))

    return protocol.InterceptTerms(
        *np.transpose([*map(summed, node.training_weights(asked.folds))])
    )


def begin_fit(host: HostState, asked: protocol.BeginFit) -> protocol.Lipschitz:
    loaded = host.at(Loaded)
    objective = asked.objective
    metric = Metric(asked.steps.diagonal)
    shared = terms_with(host.code, asked.shared_terms)

    def build(node: LoadedNode) -> Member:
        smooth = node.cost(objective)
        node.watch_steps(smooth)
        (weights,) = node.training_weights([objective.fold])
        share = asked.equal_share or float(weights.sum()) / asked.total_weight
        own = terms_with(host.code, asked.own_terms.get(node.number, []))
        penalty = PenaltySum(smooth.size, [*scaled(shared, share), *own])
        step = local_step(smooth, penalty, metric, asked.steps)
        return Member(node.number, node.delay, smooth, share, own, penalty, step)

    host.leave(Prepared.depth)  # The last fit's copies of the rows go first.
    members = list(loaded.threads.map(build, loaded.nodes))
    team = Team(members, loaded.graph, metric, loaded.threads)
    losses = local_losses(loaded.nodes, [one.smooth for one in members])
    host.enter(Prepared(losses, loaded.threads, team))
    return merged(protocol.Lipschitz(one.step.lipschitz, one.step.lipschitz) for one in members)


def set_shared_terms(host: HostState, asked: protocol.SetSharedTerms) -> Done:
    shared = terms_with(host.code, asked.terms)
    for node in host.at(Prepared).team.nodes:
        node.penalty = PenaltySum(node.smooth.size, [*scaled(shared, node.share), *node.own_terms])
        node.step.set_penalty(node.penalty)
    return Done()


def sum_covariance(node: Member, asked: protocol.SumCovariance) -> HessianPart:
    if not isinstance(node.step, GramStep):
        raise MessageError(_NEEDS_HESSIANS)
    return HessianPart(node.step.model.hessian)


def set_metric(host: HostState, asked: protocol.SetMetric) -> Done:
    team = host.at(Prepared).team
    if not all(isinstance(node.step, GramStep) for node in team.nodes):
        raise MessageError(_NEEDS_HESSIANS)
    team.metric = Metric(asked.entries)
    for node in team.nodes:
        node.step.set_metric(team.metric)
    return Done()


def local_step(
    smooth: SmoothCost, penalty: PenaltySum, metric: Metric, plan: StepPlan
) -> LocalStep:
    if not plan.exact:
        return GradientStep(smooth, penalty, metric)
    smooth.steepness.refuse_if_too_steep(plan.start)
    tall = smooth.size <= _LARGEST_GRAM and smooth.size**2 <= smooth.entries
    if plan.square or tall:
        model = (QuadraticModel if smooth.separable else JointModel)(smooth, plan.start.copy())
        return GramStep(model, penalty, metric, plan.start, plan.effort)
    return WideStep(smooth, penalty, metric, plan.start.copy(), plan.effort)
