"""Handlers that give pooled statistics and build each node's local step."""

import numpy as np

from dfal_workers.methods.team import Member, Team
from dfal_workers.model.own_code import terms_with
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import scaled
from dfal_workers.protocol.base import Done, merged
from dfal_workers.protocol.setup import (
    BeginFit,
    ColumnSums,
    CountClasses,
    Covariance,
    Deviations,
    EvaluateIntercept,
    HeldOutClasses,
    InterceptTerms,
    Lipschitz,
    RefreshCurvature,
    SetMetric,
    SetSharedTerms,
    Staleness,
    StepPlan,
    SumColumns,
    SumCovariance,
    SumDeviations,
)
from dfal_workers.site.folds import fold_of_rows, training_weights
from dfal_workers.site.phases import HostState, Loaded, LoadedNode, Prepared
from dfal_workers.steps import moments
from dfal_workers.steps.base import GradientStep, LocalStep
from dfal_workers.steps.gram_step import GramStep
from dfal_workers.steps.metric import Metric
from dfal_workers.steps.quadratic_model import QuadraticModel
from dfal_workers.steps.smooth import SmoothCost
from dfal_workers.steps.wide_step import WideStep

_LARGEST_GRAM = 2048


def sum_columns(host: HostState, operation: SumColumns) -> ColumnSums:
    def sums(node: LoadedNode) -> ColumnSums:
        weights = training_weights(node, operation.fold)
        return ColumnSums(float(weights.sum()), moments.column_sums(node.shard, weights))

    return host.total(sums, host.at(Loaded).nodes)


def sum_deviations(host: HostState, operation: SumDeviations) -> Deviations:
    def sums(node: LoadedNode) -> Deviations:
        weights = training_weights(node, operation.fold)
        return Deviations(moments.deviations(node.shard, weights, operation.mean))

    return host.total(sums, host.at(Loaded).nodes)


def count_classes(host: HostState, operation: CountClasses) -> HeldOutClasses:
    def count(node: LoadedNode) -> HeldOutClasses:
        holders, folds = np.zeros((2, operation.folds)), fold_of_rows(node, operation.fold)
        y = np.where(node.shard.weights > 0, node.shard.y, 0)
        holders[0, folds[y < 0]] = holders[1, folds[y > 0]] = 1
        return HeldOutClasses(holders, {node.number: (bool((y < 0).any()), bool((y > 0).any()))})

    return host.total(count, host.at(Loaded).nodes)


def evaluate_intercept(host: HostState, operation: EvaluateIntercept) -> InterceptTerms:
    objective = operation.objective

    def evaluate(node: LoadedNode) -> InterceptTerms:
        weights = objective.weight_factor * training_weights(node, objective.fold)
        y = node.shard.y - objective.layout.target_mean
        rows = np.full(len(y), operation.intercept), y, weights
        terms = *node.loss.first_order(*rows), node.loss.step_curvatures(*rows)
        return InterceptTerms(*(np.stack(terms) @ weights).tolist())

    return host.total(evaluate, host.at(Loaded).nodes)


def begin_fit(host: HostState, operation: BeginFit) -> Lipschitz:
    loaded, objective = host.at(Loaded), operation.objective
    metric, shared = Metric(operation.steps.diagonal), terms_with(host.code, operation.shared_terms)

    def build(node: LoadedNode) -> Member:
        weights = training_weights(node, objective.fold)
        smooth = SmoothCost(
            node.shard, objective.weight_factor * weights, node.loss, objective.layout
        )
        share = operation.equal_share or float(weights.sum()) / operation.total_weight
        own = terms_with(host.code, operation.own_terms.get(node.number, []))
        penalty = PenaltySum(smooth.size, [*scaled(shared, share), *own])
        step = local_step(smooth, penalty, metric, operation.steps)
        return Member(node.number, node.delay, smooth, share, own, penalty, step)

    host.leave(Prepared.depth)  # The last fit's copies of the rows go first.
    members = list(loaded.threads.map(build, loaded.nodes))
    host.enter(Prepared(objective, Team(members, loaded.graph, metric, loaded.threads)))
    return merged(Lipschitz(member.step.lipschitz, member.step.lipschitz) for member in members)


def set_shared_terms(host: HostState, operation: SetSharedTerms) -> Done:
    shared = terms_with(host.code, operation.terms)
    for node in host.at(Prepared).team.nodes:
        node.penalty = PenaltySum(node.smooth.size, [*scaled(shared, node.share), *node.own_terms])
        node.step.set_penalty(node.penalty)
    return Done()


def refresh_curvature(host: HostState, operation: RefreshCurvature) -> Staleness:
    return host.total(lambda n: Staleness(int(n.step.refresh())), host.at(Prepared).team.nodes)


def sum_covariance(host: HostState, operation: SumCovariance) -> Covariance:
    steps = [node.step for node in host.at(Prepared).team.nodes]
    return merged(Covariance(step.model.hessian) for step in steps if isinstance(step, GramStep))


def set_metric(host: HostState, operation: SetMetric) -> Done:
    team = host.at(Prepared).team
    team.metric = Metric(operation.entries)
    for node in team.nodes:
        node.step.set_metric(team.metric)
    return Done()


def local_step(
    smooth: SmoothCost, penalty: PenaltySum, metric: Metric, plan: StepPlan
) -> LocalStep:
    if not plan.exact:
        return GradientStep(smooth, penalty, metric)
    tall = smooth.size <= _LARGEST_GRAM and smooth.size**2 <= smooth.entries
    if plan.square or tall:
        model = QuadraticModel(smooth, plan.start.copy())
        return GramStep(model, penalty, metric, plan.start, plan.effort)
    return WideStep(smooth, penalty, metric, plan.start.copy(), plan.effort)
