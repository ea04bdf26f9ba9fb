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

from dfal_workers.protocol.orders import Mail, Sealed
from dfal_workers.records import Record
from dfal_workers.replies import Reply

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
        """Neighbours that get the same value read one copy in the object store."""
        parcels: dict[int, object] = {}
        for host, key, value in list(letters):  # The list keeps each value, and so its id, alive.
            if id(value) not in parcels:
                parcels[id(value)] = self._parcel(value)
            # No deadline: a host that holds Python's lock for long cannot take its letters.
            self._call(host, "take_letter", math.inf, key, parcels[id(value)])

    def post(self, host: int, *args: object) -> None:
        self._call(host, "take_post", self._links.post_timeout, None, self._parcel(args))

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

    def _parcel(self, value: object) -> object:
        packed = _pack(value)
        return packed if len(packed) <= self._links.inline_bytes else ray.put(packed)

    def _call(
        self, host: int, method: str, patience: float, key: Key | None, parcel: object
    ) -> None:
        links = self._links
        due = time.time() + links.latency if links.latency else 0.0
        # Ray's cost is by the argument, and least for bytes.
        inline = isinstance(parcel, bytes)
        envelope = pickle.dumps((links.epoch, due, key, parcel if inline else None))
        arguments = [envelope] if inline else [envelope, parcel]
        with suppress(LookupError):  # The peer is dead. The driver will notice and roll back.
            receipt = _method_of(links.peers[host], method)(*arguments)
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


def open_envelope(envelope: bytes, stored: bytes | None) -> tuple[str, float, Key, bytes]:
    """The epoch, when the value is due, a letter's key, and the packed value."""
    epoch, due, key, inline = pickle.loads(envelope)
    return epoch, due, key, inline if stored is None else stored


def unpack(due: float, packed: bytes) -> Any:
    if due:
        time.sleep(max(0.0, due - time.time()))
    return pickle.loads(packed)


def _pack(value: object) -> bytes:
    if isinstance(value, Mail | Sealed | Reply):  # They hold no code, and plain pickle is quicker.
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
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
