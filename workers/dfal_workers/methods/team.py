"""The nodes of one host, stepped together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.local_steps.base import LocalStep
from dfal_workers.methods.local_steps.metric import Metric
from dfal_workers.methods.neighbourhood import Neighbourhood
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import Term
from dfal_workers.sums.smooth import SmoothCost

N = TypeVar("N")
T = TypeVar("T")

_WORTH_A_THREAD = 500_000
"""Entries a node. Below this, handing work to a thread costs more than the work."""


class Threads:
    def __init__(self, count: int, entries: Sequence[int]) -> None:
        self._pool = None
        if min(count, len(entries)) > 1 and sum(entries) > _WORTH_A_THREAD * len(entries):
            self._pool = ThreadPoolExecutor(count, "dfal-node")

    def map(self, work: Callable[[N], T], nodes: Iterable[N]) -> Iterator[T]:
        if self._pool is None:
            return map(work, nodes)
        return self._pool.map(work, nodes)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)


@dataclass
class Member:
    """A node's part of the objective, and its local step on that."""

    number: int
    delay: float
    smooth: SmoothCost
    share: float
    """Of the penalties that count once for the network."""
    own_terms: list[Term]
    penalty: PenaltySum
    step: LocalStep

    def gradient(self, x: Array) -> Array:
        """Of its loss."""
        self.smooth.steepness.refuse_if_too_steep(x)
        return self.smooth.gradient(x)


@dataclass
class Team:
    nodes: Sequence[Member]
    graph: Neighbourhood
    metric: Metric
    threads: Threads

    def each(self, work: Callable[[Member], T]) -> list[T]:
        return list(self.threads.map(work, self.nodes))

    def rows(self, work: Callable[[Member, int], Array]) -> Array:
        """One vector from each node, which is also told its row."""
        return np.array(self.each(lambda node: work(node, self.graph.row_of[node.number])))

    def take(self, centres: Array, sigmas: Array, prices: Array) -> Array:
        """Each node's local step."""
        floats = sigmas.tolist()
        return self.rows(lambda node, i: node.step.take(centres[i], floats[i], prices[i]))

    def cost(self, x: Array) -> float:
        """Σ F_i(x_i) over the own nodes."""

        def own_cost(node: Member) -> float:
            model = x[self.graph.row_of[node.number]]
            node.smooth.steepness.refuse_if_too_steep(model)
            return node.smooth.value(model) + node.penalty.value(model)

        return sum(self.each(own_cost))
