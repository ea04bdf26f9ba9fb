"""Tasks for problems in which each node owns its variables."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.costs.metric import Metric
from dfal_workers.costs.smooth import Coordinates, SmoothCost
from dfal_workers.data import agree
from dfal_workers.data.shard import Shard
from dfal_workers.functions.penalty_sum import PenaltySum
from dfal_workers.functions.terms import Box, Term, Weighted
from dfal_workers.host import Host
from dfal_workers.methods.coupled import Owner
from dfal_workers.tally import Tally
from dfal_workers.tasks.preparing import local_step


def build_shards(host: Host, widths: Mapping[int, int]) -> Tally:
    """Each node names its own features."""
    tally = Tally({"weight": 0.0})
    for node in host.team.nodes:
        schema = agree(node.site.survey())
        features, node.shard = schema.features, node.site.shard(schema)
        if not features:
            features = [str(j + 1) for j in range(widths[node.index])]
            node.shard = Shard(np.zeros((0, len(features))), np.zeros(0), np.zeros(0))
        tally.sums["weight"] += float(node.shard.weights.sum())
        tally.each[node.index] = features, schema.warnings
    return tally


def take_blocks(host: Host, factor: float, own: Mapping[int, tuple[Array, list[Term]]]) -> Tally:
    """Gives the squared lengths of the coupling's rows, and the loss at 0."""
    host.owners, lengths, loss = [], [], 0.0
    for node in host.team.nodes:
        block, terms = own[node.index]
        size = block.shape[1] + 1
        # The model's last entry, elsewhere the intercept, is held at 0.
        terms = [*terms, Box(np.array([size - 1]), np.zeros(1), np.zeros(1))]
        coordinates = Coordinates(np.zeros(size - 1), np.append(np.ones(size - 1), 0.0))
        node.smooth = SmoothCost(node.shard, factor * node.shard.weights, node.loss, coordinates)
        node.penalty = PenaltySum(size, terms)
        limits = PenaltySum(size, [term for term in terms if not isinstance(term, Weighted)])
        host.owners.append(Owner(node, np.pad(block, ((0, 0), (0, 1))), limits, np.zeros(size)))
        lengths.append((block**2).sum(axis=1))
        loss += node.smooth.value(np.zeros(size))
    return Tally({"lengths": np.sum(lengths, axis=0), "loss": loss})


def scale_rows(host: Host, scales: Array, tuned: bool) -> Tally:
    for owner in host.owners:
        node = owner.node
        owner.block = scales[:, None] * owner.block
        columns = (owner.block**2).sum(axis=0)
        diagonal = np.where(columns > 0, columns, 1e-3 * columns.max() or 1.0)
        metric = Metric(diagonal if tuned else np.ones(len(columns)))
        exact = tuned and node.smooth.count > 0
        node.step = local_step(node, metric, exact, len(columns) <= 64, owner.x, 1)
    return Tally()


def gram_times(host: Host, vectors: Array) -> Tally:
    """Σ A_i·M_i⁻¹·A_iᵀ times some columns, from which the driver finds a safe step."""
    products = [
        owner.block @ (owner.block.T @ vectors / owner.node.step.metric.diagonal[:, None])
        for owner in host.owners
    ]
    return Tally({"product": np.sum(products, axis=0)})


def restart(host: Host, models: Mapping[int, Array]) -> Tally:
    starts = (np.append(models[owner.node.index], 0.0) for owner in host.owners)
    return reduce(Tally.merge, map(Owner.restart, host.owners, starts))


def state(host: Host) -> Tally:
    return Tally(each={owner.node.index: owner.x[:-1] for owner in host.owners})


def ask(host: Host, action: str, *args: Any) -> Tally:
    """Call a method of every `Owner`."""
    if action == "update":
        host.play_slow(None)
    tallies: list[Tally] = [getattr(owner, action)(*args) for owner in host.owners]
    return reduce(Tally.merge, tallies)
