"""Values on their way from one actor to another. None of them passes through the driver."""

import math
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError

from dfal_workers.records import Record

NAMESPACE = "dfal"
MAIL_GROUP = "mail"

Key = tuple[int, int, int]
"""Names a value: the host that makes it, that host's call, and its place among the results."""


class MissedCallError(RuntimeError):
    """A call, letter or post never reached its host, whose state is therefore out of step.

    The arguments, if any, are the positions of the hosts at the two ends of the link.
    """


class Links(Record):
    """How the actors of one attempt at a job reach each other."""

    epoch: str
    """Unique to the attempt, so that a late message cannot reach a later one."""
    peers: Sequence[str]
    """The name of each host's actor, by position."""
    latency: float
    post_timeout: float
    inline_bytes: int
    """A value up to this size travels inside the call that announces it."""


class RayWire:
    """The sending end. A letter is a value that a call waits for, and a post is a message."""

    def __init__(self, links: Links) -> None:
        self._links = links
        self._lock = threading.Lock()
        self._receipts: deque[tuple[Any, int, float]] = deque()

    def send(self, letters: Iterable[tuple[int, Key, object]]) -> None:
        """Neighbours that get equal values read one copy in the object store."""
        parcels: dict[bytes, object] = {}
        for host, key, value in letters:
            if (packed := _pack(value)) not in parcels:
                parcels[packed] = self._parcel(packed)
            # No deadline: a host that holds Python's lock for long cannot take its letters.
            self._call(host, "take_letter", math.inf, key, parcels[packed])

    def post(self, host: int, *args: object) -> None:
        self._call(host, "take_post", self._links.post_timeout, self._parcel(_pack(args)))

    def unreached_host(self) -> int | None:
        """A host that has not taken its mail. The driver cannot see the links between hosts."""
        with self._lock:
            while self._receipts:
                receipt, host, deadline = self._receipts[0]
                try:
                    ray.get(receipt, timeout=0)
                except GetTimeoutError:
                    return host if time.monotonic() > deadline else None
                except RayError:
                    return host
                self._receipts.popleft()
        return None

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def _parcel(self, packed: bytes) -> object:
        return packed if len(packed) <= self._links.inline_bytes else ray.put(packed)

    def _call(self, host: int, method: str, patience: float, *args: object) -> None:
        links = self._links
        with suppress(LookupError):  # The peer is dead. The driver will notice and roll back.
            due = time.time() + links.latency if links.latency else 0.0
            receipt = _method_of(links.peers[host], method)(links.epoch, due, *args)
            self._receipts.append((receipt, host, time.monotonic() + patience))


class Mailbox:
    """The receiving end. It outlives jobs, because a letter may come before its job begins."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._letters: dict[tuple[str, Key], tuple[float, bytes]] = {}
        self._abandoned: str | None = None

    def put(self, epoch: str, key: Key, due: float, packed: bytes) -> None:
        with self._changed:
            self._letters[epoch, key] = due, packed
            self._changed.notify()

    def take(self, epoch: str, key: Key) -> Any:
        """The driver watches over this wait, and ends it if the sender is lost."""
        with self._changed:
            while (letter := self._letters.pop((epoch, key), None)) is None:
                if self._abandoned == epoch:
                    raise MissedCallError
                self._changed.wait()
        return unpack(*letter)

    def abandon(self, epoch: str) -> None:
        with self._changed:
            self._abandoned = epoch
            self._changed.notify()

    def keep_only(self, epoch: str | None) -> None:
        with self._changed:
            self._letters = {at: held for at, held in self._letters.items() if at[0] == epoch}


def unpack(due: float, packed: bytes) -> Any:
    if due:
        time.sleep(max(0.0, due - time.time()))
    return pickle.loads(packed)


def _pack(value: object) -> bytes:
    packed: bytes = ray.cloudpickle.dumps(value)  # type: ignore[no-untyped-call]
    return packed


@lru_cache(maxsize=4096)
def _method_of(actor: str, method: str) -> Callable[..., Any]:
    """Warm actors meet again in later jobs, and each look-up is a question to Ray's head."""
    try:
        remote: Callable[..., Any] = getattr(ray.get_actor(actor, NAMESPACE), method).remote
    except ValueError:
        raise LookupError(actor) from None
    return remote
