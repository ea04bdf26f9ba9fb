"""Handlers that sum the loss and its derivatives for the driver."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from dfal_workers.data.design.shard import Shard, stacked
from dfal_workers.marks import require, require_shape
from dfal_workers.protocol import loss as protocol
from dfal_workers.protocol.base import Done
from dfal_workers.replies import merged
from dfal_workers.site.phases import HostState, Loaded, LoadedNode, Posed, Prepared, cost_of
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
    """Runs of small nodes with the same loss and storage."""

    def kind(node: LoadedNode) -> object:
        joins = node.loss.separable or node.loss.joins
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
    return merged(posed.threads.map(lambda loss: loss.answer(asked), posed.losses))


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


def measure_margins(smooth: SmoothCost, asked: protocol.MeasureMargins) -> protocol.Margins:
    changes = smooth.margins(asked.direction)
    return protocol.Margins(float(changes.max(initial=0)), float(-changes.min(initial=0)))
