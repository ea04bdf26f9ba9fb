"""Handlers for the method `newton`."""

import numpy as np

from dfal_workers.protocol import newton as protocol
from dfal_workers.protocol.base import Done, merged
from dfal_workers.site.phases import Batched, HostState, Loaded, LoadedNode
from dfal_workers.steps.batch import FoldedRows
from dfal_workers.steps.smooth import SmoothCost


def begin_newton(host: HostState, asked: protocol.BeginNewton) -> Done:
    def build(node: LoadedNode) -> FoldedRows:
        shard, cut = node.shard, asked.folds
        folds = np.zeros(len(shard.y), np.intp) if cut is None else node.fold_of_rows(cut)
        smooth = SmoothCost(shard, shard.weights, node.loss, asked.layout)
        return FoldedRows(node.number, smooth, folds)

    host.leave(Batched.depth)  # The last fit's copies of the rows go first.
    host.enter(Batched(list(map(build, host.at(Loaded).nodes))))
    return Done()


def newton_round(host: HostState, asked: protocol.NewtonRound) -> protocol.NewtonSums:
    def answer(node: FoldedRows) -> protocol.NewtonSums:
        # A wild step may overflow. The driver sees that in the sums, and steps back.
        with np.errstate(all="ignore"):
            slopes = node.slopes(asked.probes) if asked.probes else None
            evidence = node.evidence(asked.claims) if asked.claims else None
            products = np.concatenate([np.zeros(0), *node.products(asked.products)])
        return protocol.NewtonSums(slopes, evidence, products)

    nodes = host.at(Batched).nodes
    host.play_slow(None)
    return merged(host.at(Loaded).threads.map(answer, nodes))
