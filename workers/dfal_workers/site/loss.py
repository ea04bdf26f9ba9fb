"""Handlers that sum the loss and its derivatives for the driver."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.design.shard import Shard, stacked
from dfal_workers.marks import require, require_shape
from dfal_workers.protocol import loss as protocol
from dfal_workers.protocol.base import Done
from dfal_workers.replies import merged
from dfal_workers.site.phases import (
    HostState,
    Loaded,
    LoadedNode,
    Posed,
    PosedPart,
    Prepared,
    cost_of,
)
from dfal_workers.site.policy.watch import ModelWatch
from dfal_workers.site.policy.withholding import WatchedLoss
from dfal_workers.sums.batch import BatchedLoss
from dfal_workers.sums.loss_sums import LocalLoss
from dfal_workers.sums.smooth import SmoothCost

_SMALL_STACK = 2**19
"""Entries. Up to here a host stacks its nodes' rows, as each pass has a cost of its own."""
_TINY_STACK = 2**15
"""The same where local steps keep the nodes' own rows too, so that a stack is a second copy."""


def begin_newton(host: HostState, asked: protocol.BeginNewton) -> Done:
    def build(nodes: list[LoadedNode]) -> LocalLoss:
        shard = _shard_of(nodes)
        smooth = cost_of(nodes, shard, shard.weights, asked.layout)
        folds = None
        if asked.folds is not None:
            folds = np.concatenate([node.fold_of_rows(asked.folds) for node in nodes])
        kind = BatchedLoss if smooth.separable and smooth.loss.has_dual else LocalLoss
        return kind(smooth, _sizes_of(nodes), folds)

    loaded = host.at(Loaded)
    host.leave(Posed.depth)  # The last fit's copies of the rows go first.
    host.enter(Posed(list(map(build, _stacks(loaded.nodes, _SMALL_STACK))), loaded.threads))
    return Done()


def local_losses(nodes: list[LoadedNode], costs: list[SmoothCost]) -> list[LocalLoss]:
    """From the nodes' own costs, which keep their rows."""
    cost_at = {node.number: cost for node, cost in zip(nodes, costs, strict=True)}

    def build(stack: list[LoadedNode]) -> LocalLoss:
        smooth = cost_at[stack[0].number]
        if len(stack) > 1:
            weights = np.concatenate([cost_at[node.number].weights for node in stack])
            smooth = cost_of(stack, _shard_of(stack), weights, smooth.layout)
        return LocalLoss(smooth, _sizes_of(stack))

    if all(cost.separable for cost in costs):
        return list(map(build, _stacks(nodes, _TINY_STACK)))
    # Where rows depend on each other, the search for separation needs each node's own margins.
    return [build([node]) for node in nodes]


def _shard_of(nodes: list[LoadedNode]) -> Shard:
    return stacked([node.shard for node in nodes], nodes[0].loss.joined)


def _sizes_of(nodes: list[LoadedNode]) -> dict[int, int]:
    return {node.number: len(node.shard.y) for node in nodes}


def _stacks(nodes: list[LoadedNode], most_entries: int) -> Iterator[list[LoadedNode]]:
    """Runs of small nodes with the same loss and storage. A policy looks at each node alone."""

    def kind(node: LoadedNode) -> object:
        joins = (node.loss.separable or node.loss.joins) and node.watch is None
        return (type(node.loss), vars(node.loss), type(node.shard.X)) if joins else node.number

    for _, alike in groupby(nodes, kind):
        stack: list[LoadedNode] = []
        entries = 0
        for node in alike:
            if stack and entries + node.shard.X.size > most_entries:
                yield stack
                stack = []
                entries = 0
            stack.append(node)
            entries += node.shard.X.size
        yield stack


def sum_loss(host: HostState, asked: protocol.SumLoss) -> protocol.LossSums:
    posed = host.at(Posed)
    posed.slot_sizes = _slot_sizes(asked.products, posed.slot_sizes)
    if not isinstance(posed, Prepared):  # With no local steps to take, this sum is the round.
        host.play_slow(None)

    def answer(part: PosedPart) -> protocol.LossSums:
        loss, node = part
        if node.watch is None:
            return loss.answer(asked)
        watched = WatchedLoss(loss, node.watch, posed.withheld_slots[node.number])
        return watched.answer(asked, posed.slot_sizes)

    return merged(posed.threads.map(answer, host.posed_parts()))


def refuse_if_too_steep(node: LoadedNode, asked: protocol.RefuseIfTooSteep) -> Done:
    if node.watch is not None:
        node.watch.refuse_if_lately_withheld()
    return Done()


def _slot_sizes(products: list[protocol.Product], filled: dict[int, int]) -> dict[int, int]:
    """Those after this request. It refuses a vector that does not fit its slot's Hessian."""
    sizes = {}
    for place, product in enumerate(products):
        name = f"products[{place}]"
        if product.entries is None:
            require(product.slot in filled, f"{name}.slot", "holds no Hessian")
            sizes[product.slot] = filled[product.slot]
        else:
            sizes[product.slot] = len(product.entries)
        if product.vector is not None:
            require_shape(product.vector, f"{name}.vector", sizes[product.slot])
    return sizes


def measure_margins(part: PosedPart, asked: protocol.MeasureMargins) -> protocol.Margins:
    return largest_margins(part.loss.smooth.margins(asked.direction), part.node.watch)


def largest_margins(changes: Array, watch: ModelWatch | None) -> protocol.Margins:
    """Under a policy, the mean of the `min_count` largest changes stands in for the largest."""
    if watch is None:
        return protocol.Margins(float(changes.max(initial=0)), float(-changes.min(initial=0)))
    watch.count_request(1)
    ascending = np.sort(changes)
    gained = ascending[-watch.min_count :].clip(min=0).sum() / watch.min_count
    lost = -ascending[: watch.min_count].clip(max=0).sum() / watch.min_count
    return protocol.Margins(float(gained), float(lost))
