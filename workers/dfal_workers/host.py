"""A host holds some nodes of one job. It takes messages and returns messages."""

import threading
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

from dfal_workers.free_run import FreeRun
from dfal_workers.methods.base import Method
from dfal_workers.methods.coupled import Owner
from dfal_workers.neighbourhood import Bundle, Order
from dfal_workers.tally import Mergeable
from dfal_workers.team import Team
from dfal_workers.wire import Surroundings

T = TypeVar("T")


class Host:
    """The driver's tasks (see `dfal_workers.tasks`) give it a team, then a method."""

    team: Team
    method: Method
    owners: list[Owner]
    """In place of a method, when each node owns its variables."""

    def __init__(self, surroundings: Surroundings) -> None:
        self.surroundings = surroundings
        self.free_run: FreeRun | None = None
        self.last_on_path: Any = None
        self.lock = threading.Condition()

    def total(self, task: Callable[..., T], args: tuple[Any, ...], *incoming: Bundle | None) -> T:
        """This host's part of a sum: `task(self, *args)`."""
        with self.lock:
            self._receive(incoming)
            return task(self, *args)

    def merge(self, *partials: Mergeable) -> Mergeable:
        """Add this host's part to those of the hosts below it in the spanning tree."""
        return reduce(lambda total, partial: total.merge(partial), partials)

    def step(self, orders: Sequence[Order], *incoming: Bundle | None) -> Any:
        """Carry out the orders. Gives one bundle for each adjacent host, from the last order."""
        with self.lock:
            self._receive(incoming)
            for order in orders:
                getattr(self.method, order.action)(*order.args)
                if order.action == "update":
                    self.play_slow(order.nodes)
            bundles = list(self.team.graph.bundles(self.method.view, orders[-1]).values())
            self.lock.notify()
        return bundles if len(bundles) > 1 else next(iter(bundles), None)

    def deliver(self, run: int, bundle: Bundle) -> None:
        """A neighbour's new value, outside any round."""
        with self.lock:
            if self.free_run is not None and self.free_run.number == run:
                self._receive([bundle])
                self.lock.notify()

    def stop_free_run(self) -> None:
        with self.lock:
            if self.free_run is not None:
                self.free_run.stopped = True
                self.free_run = None
                self.lock.notify()

    def close(self) -> None:
        self.stop_free_run()
        if hasattr(self, "team"):
            self.team.close()

    def _receive(self, incoming: Sequence[Bundle | None]) -> None:
        for bundle in filter(None, incoming):
            self.team.graph.receive(self.method.view, bundle)

    def play_slow(self, nodes: Sequence[int] | None) -> None:
        """Wait as long as the slowest of these nodes, or of all, is told to take."""
        wire = self.surroundings.wire
        if wire is not None:
            acting = [n for n in self.team.nodes if nodes is None or n.index in nodes]
            if delay := max((node.delay for node in acting), default=0.0):
                wire.pause(delay)
