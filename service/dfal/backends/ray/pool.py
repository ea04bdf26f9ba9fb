"""Actors: starting them, and keeping some warm between jobs."""

import secrets
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray

from dfal_workers.actor import PULSE_GROUP, HostActor, Location
from dfal_workers.mail import MAIL_GROUP, NAMESPACE

NODE_ID = "ray.io/node-id"
CPU_RESERVATION = 0.01
"""Enough to keep an actor off machines that offer no CPU, and to show the autoscaler a missing
site. Cores are shared out through thread counts, so many actors fit on a small machine."""

_MOST_IDLE = 12
_IDLE_SECONDS = 120.0

_actor_class: Any = ray.remote(
    concurrency_groups={PULSE_GROUP: 1, MAIL_GROUP: 1},
    enable_task_events=False,
    scheduling_strategy="SPREAD",
)(HostActor)  # type: ignore[call-overload]


@dataclass(eq=False)
class Actor:
    handle: Any
    name: str
    reusable: bool
    home: str | None = None
    """The machine that it was sent to, if one was chosen."""
    location: Location | None = None
    """Known once the actor has answered."""
    idle_since: float = 0.0

    @property
    def machine(self) -> str | None:
        return self.location.machine if self.location else self.home

    def pulse(self) -> Any:
        return self.handle.pulse.options(concurrency_group=PULSE_GROUP).remote()

    def kill(self) -> None:
        if ray.is_initialized():
            with suppress(Exception):
                ray.kill(self.handle)


class ActorPool:
    """Only actors without a placement are reused: a site's process ends with its job."""

    def __init__(self, warm: bool, preload: bool, cores_here: int) -> None:
        self._warm = warm
        self._preload = preload
        self._standing = min(cores_here, _MOST_IDLE)
        self.here = ray.get_runtime_context().get_node_id()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._idle: list[Actor] = []
        if warm:
            self.give_back([self._start_reusable(self.here) for _ in range(self._standing)])
            threading.Thread(target=self._retire_idle, name="dfal-pool", daemon=True).start()

    def take(
        self, description: str, placement: Mapping[str, str], home: str | None, fresh: bool
    ) -> Actor:
        if placement or not self._warm:
            name = f"{description} #{secrets.token_hex(3)}"
            return self._start(name, description, placement, home, reusable=False)
        with self._lock:
            for actor in () if fresh else reversed(self._idle):
                if actor.machine == home:
                    self._idle.remove(actor)
                    return actor
        return self._start_reusable(home)

    def give_back(self, actors: Sequence[Actor]) -> None:
        with self._lock:
            for actor in actors:
                actor.idle_since = time.monotonic()
            # Reversed, so that the next job's hosts find the kernels that they loaded.
            self._idle += reversed(actors)
            surplus = self._idle[: None if self._closed.is_set() else -_MOST_IDLE]
            del self._idle[: len(surplus)]
        for actor in surplus:
            actor.kill()

    def close(self) -> None:
        self._closed.set()
        self.give_back([])

    def _start_reusable(self, home: str | None) -> Actor:
        name = f"dfal-warm-{secrets.token_hex(4)}"
        return self._start(name, "shared between jobs", {}, home, reusable=True)

    def _start(
        self,
        name: str,
        description: str,
        placement: Mapping[str, str],
        home: str | None,
        reusable: bool,
    ) -> Actor:
        labels = {NODE_ID: home} if home else dict(placement)
        # A relay runs beside the service, even on a machine that offers no CPU.
        cpus = 0 if home == self.here and not self._standing else CPU_RESERVATION
        options = _actor_class.options(
            name=name, namespace=NAMESPACE, label_selector=labels, num_cpus=cpus
        )
        return Actor(options.remote(description, self._preload), name, reusable, home)

    def _retire_idle(self) -> None:
        """Free memory, and let the autoscaler remove other machines. A few stay on this one."""
        while not self._closed.wait(_IDLE_SECONDS / 8):
            with self._lock:
                near = [actor for actor in self._idle if actor.machine == self.here]
                standing = near[::-1][: self._standing]
                cutoff = time.monotonic() - _IDLE_SECONDS
                stale = [a for a in self._idle if a.idle_since < cutoff and a not in standing]
                self._idle = [actor for actor in self._idle if actor not in stale]
            for actor in stale:
                actor.kill()
