"""The cluster's machines, and how running jobs share them."""

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress

import ray
from ray.autoscaler.sdk import request_resources

from dfal.backends.protocol import HostRequest
from dfal.backends.ray.pool import CPU_RESERVATION
from dfal_workers.actor import Location
from dfal_workers.records import Record

_ACTOR_BYTES = 128 * 2**20
_FIRST_ROOM = 64
"""A cluster scaled to nothing still takes this many actors, whose wait makes it grow."""


class Machine(Record):
    cores: float
    memory: float
    labels: Mapping[str, str]

    @property
    def room(self) -> int:
        """How many actors fit."""
        return int(min(self.cores / CPU_RESERVATION, self.memory / _ACTOR_BYTES))

    def matches(self, placement: Mapping[str, str]) -> bool:
        return placement.items() <= self.labels.items()


def working_machines() -> dict[str, Machine]:
    """The live machines that offer CPUs, by id."""
    if not ray.is_initialized():
        raise RuntimeError("Ray is not running: call start_ray() first")
    return {
        node["NodeID"]: Machine(
            cores=offered["CPU"],
            memory=offered.get("memory", 0) + offered.get("object_store_memory", 0),
            labels=node["Labels"],
        )
        for node in ray.nodes()  # type: ignore[no-untyped-call]
        if node["Alive"] and (offered := node["Resources"]).get("CPU", 0) > 0
    }


class Ledger:
    """A job gets room for all its actors or waits holding none, so two jobs cannot deadlock."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._wanted: dict[str, Sequence[HostRequest]] = {}
        self._admitted: dict[str, list[str | None]] = {}
        """Each job's actors, as the machines that they turned out to be on."""
        self._asking = threading.Lock()
        self._cores_asked = 0

    def want(self, epoch: str, requests: Sequence[HostRequest]) -> None:
        with self._lock:
            self._wanted[epoch] = requests

    def admit(self, epoch: str, machines: Mapping[str, Machine]) -> bool:
        with self._lock:
            count = len(self._wanted[epoch])
            taken = sum(map(len, self._admitted.values()))
            if taken + count > (sum(machine.room for machine in machines.values()) or _FIRST_ROOM):
                return False
            self._admitted[epoch] = [None] * count
            return True

    def settle(
        self, epoch: str, locations: Sequence[Location], machines: Mapping[str, Machine]
    ) -> list[int]:
        """Record where a job's actors are. Returns each one's share of its machine's cores."""
        with self._lock:
            self._admitted[epoch] = [location.machine for location in locations]
            crowd = Counter(machine for job in self._admitted.values() for machine in job)
        offered = {name: int(machine.cores) for name, machine in machines.items()}
        return [
            max(1, min(cores, offered.get(machine, cores)) // crowd[machine])
            for machine, _, cores in locations
        ]

    def release(self, epoch: str) -> None:
        with self._lock:
            self._wanted.pop(epoch, None)
            self._admitted.pop(epoch, None)
        if self._cores_asked:
            self.ask_autoscaler()

    def ask_autoscaler(self) -> None:
        """Ask for one core for each unpinned actor of the current jobs, without reserving it.

        Ray ignores the whole request if any part is impossible, as a misspelt label would be.
        """
        with self._asking, suppress(Exception):
            with self._lock:
                cores = sum(not host.placement for job in self._wanted.values() for host in job)
            if cores != self._cores_asked:
                request_resources(num_cpus=cores)
                self._cores_asked = cores
