"""Handlers for problems in which each node owns its variables."""

import numpy as np

from dfal_workers.data import agree
from dfal_workers.data.shard import Shard
from dfal_workers.methods.coupled import Candidate, Owner
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.own_code import terms_with
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import Box, Weighted
from dfal_workers.protocol.base import merged
from dfal_workers.protocol.coupled import (
    BeginCoupled,
    Conjugates,
    CoupledMove,
    Decrement,
    EmptyLoss,
    EncodeOwn,
    Image,
    MultiplyGram,
    OwnFeatures,
    Proposal,
    Propose,
    SaveVariables,
    SetVariables,
    Slack,
    StepCoupled,
    SumConjugates,
    SumDecrements,
    SumSlack,
)
from dfal_workers.protocol.rounds import NodeStates
from dfal_workers.protocol.setup import StepPlan
from dfal_workers.site.phases import Coupled, HostState, Loaded, LoadedNode, Opened, Proposed
from dfal_workers.site.reading import load_shards
from dfal_workers.site.setup import local_step
from dfal_workers.steps.metric import Metric
from dfal_workers.steps.smooth import SmoothCost

_SMALL_BLOCK = 64
"""Up to this many variables, a node can afford a square matrix."""


def encode_own(host: HostState, operation: EncodeOwn) -> OwnFeatures:
    shards, replies = [], []
    for number, site in host.at(Opened).sites.items():
        schema = agree(site.survey())
        features, shard = schema.features, site.shard(schema)
        if not features:
            features = [str(j + 1) for j in range(operation.widths[number])]
            shard = Shard(np.zeros((0, len(features))), np.zeros(0), np.zeros(0))
        shards.append(shard)
        weight = float(shard.weights.sum())
        replies.append(OwnFeatures(weight, {number: features}, {number: schema.warnings}))
    load_shards(host, shards)
    return merged(replies)


def begin_coupled(host: HostState, operation: BeginCoupled) -> EmptyLoss:
    def build(node: LoadedNode) -> Owner:
        layout = ModelLayout.plain(operation.blocks[node.number].shape[1], intercept=False)
        block = np.array([layout.join(row, 0.0) for row in operation.blocks[node.number]])
        terms = terms_with(host.code, operation.terms[node.number])
        terms.append(Box.at_zero(layout.intercept_entries))
        weights = operation.weight_factor * node.shard.weights
        smooth, columns = SmoothCost(node.shard, weights, node.loss, layout), (block**2).sum(axis=0)
        diagonal = np.where(columns > 0, columns, 1e-3 * columns.max() or 1.0)
        diagonal = diagonal if operation.tuned else np.ones(layout.size)
        exact, square = operation.tuned and smooth.count > 0, layout.size <= _SMALL_BLOCK
        plan = StepPlan(exact, diagonal, np.zeros(layout.size), square, 1)
        step = local_step(smooth, PenaltySum(layout.size, terms), Metric(diagonal), plan)
        limits = PenaltySum(layout.size, [term for term in terms if not isinstance(term, Weighted)])
        return Owner(node.number, layout, smooth, step, block, limits)

    owners = list(map(build, host.at(Loaded).nodes))
    host.enter(Coupled(owners))
    return merged(EmptyLoss(owner.smooth.value(owner.x)) for owner in owners)


def multiply_gram(host: HostState, operation: MultiplyGram) -> Image:
    return merged(
        Image(one.block @ (one.block.T @ operation.vectors / one.step.metric.diagonal[:, None]))
        for one in host.at(Coupled).owners
    )


def set_variables(host: HostState, operation: SetVariables) -> Image:
    return merged(one.restart(operation.models[one.number]) for one in host.at(Coupled).owners)


def save_variables(host: HostState, operation: SaveVariables) -> NodeStates:
    owners = host.at(Coupled).owners
    return NodeStates({one.number: one.layout.coefficients(one.x) for one in owners})


def step_coupled(host: HostState, operation: StepCoupled) -> CoupledMove:
    host.play_slow(None)
    return merged(owner.update(operation) for owner in host.at(Coupled).owners)


def propose(host: HostState, operation: Propose) -> Proposal:
    candidates = [Candidate(owner, operation) for owner in host.at(Coupled).owners]
    host.enter(Proposed(candidates))
    return merged(candidate.proposal() for candidate in candidates)


def sum_conjugates(host: HostState, operation: SumConjugates) -> Conjugates:
    return merged(one.conjugates(operation.shrink) for one in host.at(Proposed).candidates)


def sum_decrements(host: HostState, operation: SumDecrements) -> Decrement:
    return merged(one.decrement() for one in host.at(Proposed).candidates)


def sum_slack(host: HostState, operation: SumSlack) -> Slack:
    return merged(one.slack(operation.direction) for one in host.at(Proposed).candidates)
