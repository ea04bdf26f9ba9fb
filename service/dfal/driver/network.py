"""The driver's view of the running hosts: rounds along edges, and sums along a spanning tree."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dfal.backends.protocol import Handle, Hosts
from dfal.driver.hosting import graph_parts, host_of_nodes
from dfal.driver.tree_sum import TreeSum
from dfal.graph import Graph
from dfal.graph.structure import breadth_first, levels_of
from dfal_workers.masking.totals import unmasked
from dfal_workers.protocol.base import Done, Operation, size_of
from dfal_workers.protocol.masking import Masked
from dfal_workers.protocol.orders import Order, Rounds
from dfal_workers.replies import R, Reply

_WORTH_SHARING = 100_000
"""Bytes. A larger operation is stored once for all hosts."""


@dataclass
class Counters:
    """Totals for a whole job. Work that a rollback discards still counts."""

    rounds: int = 0
    outer_iterations: int = 0
    updates: int = 0
    messages: int = 0
    bytes: int = 0
    sums: int = 0


class Network:
    """Traffic is counted between nodes, as if each had a host of its own."""

    def __init__(
        self, hosts: Hosts, graph: Graph, groups: list[list[int]], counters: Counters
    ) -> None:
        self.hosts = hosts
        self.graph = graph
        self.groups = groups
        self.counters = counters
        self.parts = graph_parts(graph, groups)
        self.vector_bytes = 0
        """Of one channel of one message between neighbours."""
        self.masked = False
        """Whether some sites mask their sums."""
        self._host_of = host_of_nodes(groups)
        self._neighbour_counts = np.diff(graph.adjacency[0]).tolist()
        self._inboxes: list[list[Handle]] = [[] for _ in groups]
        peers = [list(part.listeners) for part in self.parts]
        starts = np.cumsum([0] + [len(each) for each in peers])
        self._parents = breadth_first(starts, np.array([p for each in peers for p in each], int))
        self._levels = levels_of(self._parents)
        self._climbing: list[TreeSum] = []

    def exchange(self, orders: Sequence[Order]) -> None:
        """Queue the orders, without waiting. Hosts pass their bundles to each other directly."""
        for order in orders:
            nodes = order.nodes
            counts = self._neighbour_counts
            if order.sends:
                sent = 2 * len(self.graph.edges) if nodes is None else sum(counts[i] for i in nodes)
                self.count(sent, self.vector_bytes * len(order.sends))
        if len(self.groups) == 1:
            self.hosts.call(0, Rounds(orders))
            return
        first = 0
        for last, order in enumerate(orders):
            if order.sends or last == len(orders) - 1:
                self._step(orders[first : last + 1])
                self._climb()
                first = last + 1

    def count(self, messages: int, bytes_each: int) -> None:
        self.counters.messages += messages
        self.counters.bytes += messages * bytes_each

    def total(self, operation: Operation[R]) -> R:
        return self.start(operation)()

    def start(self, operation: Operation[R]) -> Callable[[], R]:
        """Queue an operation at every host, and give a function that waits for its total.

        Its replies climb the tree beside the rounds that are queued before that wait.
        """
        return self._sum(self._for_all(operation))

    def total_each(self, operations: Iterable[Operation[R]]) -> R:
        """The same with one for each host. They hold settings and state, which are not counted."""
        self.count(self.graph.size, 0)
        return self._sum(list(operations))()

    def tell(self, operation: Operation[Done]) -> None:
        """Queue an operation that has nothing to sum. If it fails, the next sum does too."""
        self._call_each(self._for_all(operation))

    def tell_each(self, operations: Iterable[Operation[Reply]]) -> None:
        self.count(self.graph.size, 0)
        self._call_each(list(operations))

    def _for_all(self, operation: Operation[R]) -> list[Operation[R] | Handle]:
        self.count(self.graph.size, size := size_of(operation))
        large = size > _WORTH_SHARING and len(self.groups) > 1
        return [self.hosts.share(operation) if large else operation] * len(self.groups)

    def _call_each(self, operations: Sequence[Operation[R] | Handle]) -> dict[int, list[Handle]]:
        return {
            host: self.hosts.call(host, operations[host], *self._take_inbox(host))
            for host in self._parents
        }

    def _climb(self) -> None:
        """Take every sum that is on its way one level up."""
        for each in self._climbing:
            each.climb()
        self._climbing = [each for each in self._climbing if not each.arrived]

    def _sum(self, operations: Sequence[Operation[R] | Handle]) -> Callable[[], R]:
        self.counters.sums += 1
        # A call waits for its arguments, so working and adding up are separate calls. Otherwise
        # each host would start only when those below it had finished.
        tree_sum = TreeSum(self.hosts, self._parents, self._levels, self._call_each(operations))
        if not tree_sum.arrived:
            self._climbing.append(tree_sum)

        def wait() -> R:
            while self._climbing:
                self._climb()
            total: R = self.hosts.get(tree_sum.total)
            if isinstance(total, Masked):
                self.counters.bytes += self.graph.size * size_of(total.digits)
                total = unmasked(total)
            # What is sent by node or by column makes the journey once, not once for each node.
            by_node = sum(
                size_of(value) for value in vars(total).values() if isinstance(value, dict)
            )
            self.count(self.graph.size, size_of(total) - by_node)
            self.counters.bytes += by_node
            return total

        return wait

    def _step(self, orders: Sequence[Order]) -> None:
        last = orders[-1]
        acting: Sequence[int] = range(len(self.groups))
        if len(orders) == 1 and last.nodes is not None:
            acting = sorted({self._host_of[node] for node in last.nodes})
        sent: list[tuple[int, Handle]] = []
        for host in acting:
            part = self.parts[host]
            inbox = self._take_inbox(host)
            handles = self.hosts.call(host, Rounds(orders), *inbox, returns=len(part.listeners))
            for (peer, rows), handle in zip(part.listeners.items(), handles, strict=True):
                speakers = (part.members[row] for row in rows)
                if last.sends and (last.nodes is None or not set(last.nodes).isdisjoint(speakers)):
                    sent.append((peer, handle))
        for peer, handle in sent:
            self._inboxes[peer].append(handle)

    def _take_inbox(self, host: int) -> list[Handle]:
        inbox = self._inboxes[host]
        self._inboxes[host] = []
        return inbox
