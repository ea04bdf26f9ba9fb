"""Handlers for problems in which each node owns its variables."""

import numpy as np

from dfal_workers.arrays import EPSILON
from dfal_workers.data import agree
from dfal_workers.data.design.shard import Shard
from dfal_workers.methods.coupled import Candidate, Owner
from dfal_workers.methods.local_steps.metric import Metric
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.own_code import terms_with
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import Box, Weighted
from dfal_workers.protocol import coupled as protocol
from dfal_workers.protocol.base import Done
from dfal_workers.protocol.rounds import NodeStates
from dfal_workers.protocol.setup import StepPlan
from dfal_workers.replies import merged
from dfal_workers.site.phases import Apart, Coupled, HostState, Loaded, LoadedNode, Opened, Proposed
from dfal_workers.site.reading import loaded_nodes, require_losses_take
from dfal_workers.site.setup import local_step
from dfal_workers.sums.smooth import SmoothCost

_LARGEST_FACTOR = 512
"""Entries. Factoring that many takes about a tenth of a second."""
_NEARLY_COLLINEAR = 1e-3
"""The length of a combination of unit columns below which rounds hardly move along it."""
_SMALL_BLOCK = 64
"""Up to this many variables, a node can afford a square matrix."""


def encode_own(host: HostState, asked: protocol.EncodeOwn) -> protocol.OwnFeatures:
    opened = host.at(Opened)
    require_losses_take(opened.losses_of_rows, "coupling")
    host.leave(0)  # The sites hand their rows over once, even if that fails.
    shards = []
    replies = []
    for number, site in zip(opened.graph.members, opened.sites, strict=False):
        schema = agree(site.survey())
        features = schema.features
        shard = site.shard(schema)
        if not features:
            features = [str(j + 1) for j in range(asked.widths[number])]
            shard = Shard(np.zeros((0, len(features))), np.zeros(0), np.zeros(0))
        shards.append(shard)
        weight = float(shard.weights.sum())
        replies.append(protocol.OwnFeatures(weight, {number: features}, {number: schema.warnings}))
    nodes, threads = loaded_nodes(host, opened, shards, own_intercepts=False)
    host.enter(Apart(opened.graph, nodes, threads))
    return merged(replies)


def begin_coupled(host: HostState, asked: protocol.BeginCoupled) -> Done:
    def build(node: LoadedNode) -> Owner:
        layout = ModelLayout.plain(asked.blocks[node.number].shape[1], intercept=False)
        block = np.array([layout.join(row, 0.0) for row in asked.blocks[node.number]])
        terms = terms_with(host.code, asked.terms[node.number])
        terms.append(Box.at_zero(layout.intercept_entries))
        weights = asked.weight_factor * node.shard.weights
        smooth = SmoothCost(node.shard, weights, node.loss, layout)
        node.watch_steps(smooth)
        columns = (block**2).sum(axis=0)
        diagonal = np.where(columns > 0, columns, 1e-3 * columns.max() or 1.0)
        diagonal = diagonal if asked.tuned else np.ones(layout.size)
        exact = asked.tuned and smooth.count > 0
        square = layout.size <= _SMALL_BLOCK
        plan = StepPlan(exact, diagonal, np.zeros(layout.size), square, 1)
        step = local_step(smooth, PenaltySum(layout.size, terms), Metric(diagonal), plan)
        limits = PenaltySum(layout.size, [term for term in terms if not isinstance(term, Weighted)])
        return Owner(node.number, smooth, step, block, limits)

    host.enter(Coupled(list(map(build, host.at(Loaded).nodes))))
    return Done()


def multiply_gram(owner: Owner, asked: protocol.MultiplyGram) -> protocol.Image:
    moves = owner.block.T @ asked.vectors / owner.step.metric.diagonal[:, None]
    return protocol.Image(owner.block @ moves)


def set_variables(owner: Owner, asked: protocol.SetVariables) -> protocol.Image:
    return owner.restart(asked.models[owner.number])


def save_variables(owner: Owner, asked: protocol.SaveVariables) -> NodeStates:
    return NodeStates({owner.number: owner.smooth.layout.coefficients(owner.x)})


def step_coupled(host: HostState, asked: protocol.StepCoupled) -> protocol.CoupledMove:
    host.play_slow(None)
    return merged(owner.update(asked) for owner in host.at(Coupled).owners)


def propose(host: HostState, asked: protocol.Propose) -> protocol.Proposal:
    candidates = [Candidate(owner, asked) for owner in host.at(Coupled).owners]
    host.enter(Proposed(candidates))
    return merged(candidate.proposal() for candidate in candidates)


def sum_conjugates(one: Candidate, asked: protocol.SumConjugates) -> protocol.Conjugates:
    smooth = one.owner.smooth
    values = smooth.loss.conjugate(asked.shrink * one.expansion.slopes, smooth.y)
    if values is None:
        return protocol.Conjugates(0.0, 1)
    return protocol.Conjugates(float(smooth.weights @ values) + one.bound.at(asked.shrink), 0)


def sum_decrements(one: Candidate, asked: protocol.SumDecrements) -> protocol.Decrement:
    """A small residual can hide a large gain where columns are nearly collinear."""
    owner = one.owner
    smooth = one.owner.smooth
    entries = np.flatnonzero(~owner.step.penalty.touched())
    factor = np.zeros((0, len(entries)))
    if not (0 < len(entries) <= _LARGEST_FACTOR and smooth.count):
        return protocol.Decrement(0.0, {})
    for block in smooth.blocks(smooth.weights * one.expansion.curvatures, entries):
        factor = np.asarray(np.linalg.qr(np.vstack((factor, block)), mode="r"))
    lengths = np.linalg.norm(factor, axis=0).clip(1e-150)
    _, gains, vectors = np.linalg.svd(factor / lengths, full_matrices=False)
    gains[gains <= 4 * len(entries) * EPSILON] = np.inf
    parts = 0.5 * (vectors @ (one.residual[entries] / lengths) / gains) ** 2
    weak = parts.argmax()
    found = {owner.number: (entries, vectors[weak])} if gains[weak] < _NEARLY_COLLINEAR else {}
    return protocol.Decrement(float(parts.sum()), found)


def sum_slack(one: Candidate, asked: protocol.SumSlack) -> protocol.Slack:
    centre = one.model - asked.direction @ one.owner.block / one.metric
    move = one.owner.feasible_set.prox(centre, one.metric, 1e-9, 1000) - one.model
    return protocol.Slack(float(move @ (one.metric * move)))
