"""Runs a host's nodes on their own clocks, in a thread beside the host's calls."""

import threading
import time
from collections.abc import Callable

from dfal_workers.arrays import Array
from dfal_workers.marks import require
from dfal_workers.methods.rbcd import RbcdNodes
from dfal_workers.protocol.orders import (
    Announce,
    AwaitSteps,
    Bundle,
    CloseSubproblem,
    Order,
    Post,
    RaisePrices,
)

Send = Callable[[int, Post], None]

_BREATH = 2e-4
"""Seconds between sweeps, in which the host takes in its neighbours' values."""


class FreeRun:
    """Whoever calls it holds the lock."""

    def __init__(
        self, number: int, method: RbcdNodes, lock: threading.Condition, send: Send
    ) -> None:
        self.number = number
        self._method = method
        self._lock = lock
        self._send = send
        self._stopped = False
        self._failure: Exception | None = None
        self._updates = 0
        self._working: dict[int, tuple[float, Array, Array]] = {}
        """By row, when the step that is under way ends, and its outcome."""
        self._awaited: set[int] = set()
        self._between_subproblems = False
        threading.Thread(target=self._run, name="dfal-free-run", daemon=True).start()

    def stop(self) -> None:
        self._stopped = True
        self._lock.notify_all()

    def prepare_for(self, order: Order) -> None:
        match order:
            case AwaitSteps():
                reason = "AwaitSteps must come after the prices have been raised"
                require(not self._between_subproblems, "orders", reason)
                self._awaited = set(range(self._method.own))
                self._lock.notify_all()
                self._lock.wait_for(lambda: self._stopped or not self._awaited)
            case CloseSubproblem():
                # Neighbours that stepped on under different prices would drive each other apart.
                self._between_subproblems = True
                self._working.clear()
            case RaisePrices():
                self._between_subproblems = False

    def report(self) -> int:
        """The steps since it was last asked. Raises the error that has ended the run, if any."""
        if self._failure is not None:
            raise self._failure
        updates = self._updates
        self._updates = 0
        return updates

    def _run(self) -> None:
        try:
            while not self._stopped:
                time.sleep(_BREATH)
                with self._lock:
                    if not self._stopped and not self._sweep():
                        due = min((entry[0] for entry in self._working.values()), default=None)
                        self._lock.wait(None if due is None else due - time.monotonic())
        except Exception as error:
            with self._lock:
                self._failure = error
                self.stop()

    def _sweep(self) -> bool:
        """A node reads its neighbours when it starts, and publishes its delay later."""
        method = self._method
        finished = []
        for row, node in enumerate(method.team.nodes):
            is_free = row not in self._working and not self._between_subproblems
            if is_free and (row in self._awaited or method.has_work(row)):
                self._working[row] = (time.monotonic() + node.delay, *method.propose(row))
            if row in self._working and self._working[row][0] <= time.monotonic():
                method.publish(row, *self._working.pop(row)[1:])
                self._awaited.discard(row)
                finished.append(node.number)
        self._updates += len(finished)
        self._lock.notify_all()
        order = Announce(sends=(0,), nodes=tuple(finished))
        for host, bundle in method.graph.send(method.view, order).items():
            if isinstance(bundle, Bundle):
                self._send(host, Post(self.number, bundle))
        return bool(finished)
