"""The nodes of one host, stepped together."""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import TypeVar

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.costs.metric import Metric
from dfal_workers.neighbourhood import Neighbourhood
from dfal_workers.node import Node

T = TypeVar("T")

# Below this many entries a node, handing work to a thread costs more than the work.
_WORTH_A_THREAD = 500_000


class Team:
    metric: Metric

    def __init__(self, nodes: Sequence[Node], graph: Neighbourhood, threads: int) -> None:
        self.nodes, self.graph, self._threads = nodes, graph, threads
        self._pool: ThreadPoolExecutor | None = None

    def use_threads_if_worthwhile(self) -> None:
        entries = sum(node.shard.X.size for node in self.nodes) / len(self.nodes)
        if min(self._threads, len(self.nodes)) > 1 and entries > _WORTH_A_THREAD:
            self._pool = ThreadPoolExecutor(self._threads, "dfal-node")

    def each(self, work: Callable[[Node], T]) -> list[T]:
        return list((map if self._pool is None else self._pool.map)(work, self.nodes))

    def sum(self, work: Callable[[Node], T]) -> T:
        results = (map if self._pool is None else self._pool.map)(work, self.nodes)
        return reduce(operator.add, results)

    def rows(self, work: Callable[[Node, int], Array]) -> Array:
        """One vector from each node, which is also told its row."""
        return np.array(self.each(lambda node: work(node, self.graph.row_of[node.index])))

    def take(self, centres: Array, sigmas: Array, prices: Array) -> Array:
        floats = sigmas.tolist()
        return self.rows(lambda node, i: node.step.take(centres[i], floats[i], prices[i]))

    def cost(self, x: Array) -> float:
        """Σ F_i(x_i) over the own nodes."""

        def own_cost(node: Node) -> float:
            model = x[self.graph.row_of[node.index]]
            return node.smooth.value(model) + node.penalty.value(model)

        return self.sum(own_cost)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
