"""Get a live actor for each host of a job, or say what is missing."""

import time
from collections.abc import Collection, Sequence
from typing import Any

import ray
from ray._private.label_utils import validate_node_label_syntax
from ray.exceptions import RayError

from dfal.backends.protocol import HostRequest, JobContext, PlacementError
from dfal.backends.ray.cluster import Ledger, Machine, open_to, working_machines
from dfal.backends.ray.memory import killed_by_monitor
from dfal.backends.ray.monitoring import describe_host, name_labels, name_nodes
from dfal.backends.ray.pool import Actor, ActorPool
from dfal.backends.ray.waiting import HostWait
from dfal.backends.ray.watch import Deadlines, host_lost
from dfal_workers.errors import InputError

_POLL_SECONDS = 0.2
_SLOW_START_SECONDS = 20.0
_WARM_ANSWER_SECONDS = 3.0
_START_SECONDS_EACH = 5.0
_MOST_FAILED_STARTS = 5


def check_labels(requests: Sequence[HostRequest]) -> None:
    for request in requests:
        try:
            validate_node_label_syntax(dict(request.placement))
        except ValueError:
            raise InputError(
                f"{name_nodes(request.nodes)}: the placement {name_labels(request.placement)} is "
                "not a Ray label. Keys and values have at most 63 letters, digits, '-', '_' or "
                "'.', and start and end with a letter or digit"
            ) from None


class Placement:
    """One job's wait for its actors."""

    def __init__(
        self,
        requests: Sequence[HostRequest],
        job: JobContext,
        machines: dict[str, Machine],
        pool: ActorPool,
        deadlines: Deadlines,
        relayed: Collection[int],
    ) -> None:
        """The actors at the positions in `relayed` run on this machine, whatever they ask for."""
        self.relayed = relayed
        self.actors: list[Actor] = []
        self.machines = machines
        self.requests = requests
        self.job = job
        self._pool = pool
        self.deadlines = deadlines
        self._surveyed = self._progressed = time.monotonic()
        self._wait = HostWait(self.job, self.deadlines.placement)
        self._pending: dict[Any, int] = {}
        self._homes: list[str | None] = []
        """The machine chosen for each actor that has no placement."""
        self._failures = [0] * len(requests)
        self._patience = deadlines.hang

    def wait_for_room(self, ledger: Ledger, epoch: str) -> None:
        while (homes := ledger.admit(epoch, self.requests, self.machines)) is None:
            absent = self._absent(range(len(self.requests)))
            if absent:
                self._waiting_for_machines(absent)
            else:
                room = sum(m.room for m in open_to(self.requests, self.machines).values())
                need = f"room for {len(self.requests)} actors (the cluster holds {room} in all)"
                self._waiting(need, self.requests)
            time.sleep(_POLL_SECONDS)
            self._tick()
        self._homes = homes

    def start_actors(self) -> None:
        for position in range(len(self.requests)):
            self.actors.append(self._take(position, fresh=False))
            self._pending[self.actors[-1].handle.locate.remote()] = position
            self.job.poll()
        self._progressed = time.monotonic()
        while self._collect_answers():
            self._tick()
            self._require_homes()
            if absent := self._absent(list(self._pending.values())):
                self._progressed = time.monotonic()
                self._waiting_for_machines(absent)
                continue
            if self._wait.seconds > min(_SLOW_START_SECONDS, self.deadlines.placement):
                late = [self.requests[position] for position in self._pending.values()]
                self._waiting("Ray to start the actors", late)
            self._replace_silent()

    def _collect_answers(self) -> bool:
        """Wait briefly. Returns whether any actor has still to answer."""
        pending = list(self._pending)
        for answer in ray.wait(pending, num_returns=len(pending), timeout=_POLL_SECONDS)[0]:
            position = self._pending[answer]
            self._progressed = time.monotonic()
            try:
                self.actors[position].location = ray.get(answer)
                del self._pending[answer]
            except RayError as error:
                self._failures[position] += 1
                if self._failures[position] >= _MOST_FAILED_STARTS:
                    self.machines = working_machines()
                    self._require_homes()
                    nodes = name_nodes(self.requests[position].nodes)
                    cause = str(error).strip().splitlines()[-1]
                    cause = "its machine is out of memory" if killed_by_monitor(error) else cause
                    raise PlacementError(f"the actor for {nodes} cannot start: {cause}") from error
                self._replace(answer)
        return bool(self._pending)

    def _replace_silent(self) -> None:
        """An actor may have been stopped while it lay in the pool, or while it started."""
        silence = time.monotonic() - self._progressed
        stuck = silence > self._patience + _START_SECONDS_EACH * len(self._pending)
        if stuck:
            self._patience *= 2
            self._progressed = time.monotonic()
        for answer, position in list(self._pending.items()):
            if stuck or (self.actors[position].location and silence > _WARM_ANSWER_SECONDS):
                self._replace(answer)

    def _replace(self, answer: Any) -> None:
        position = self._pending.pop(answer)
        self.actors[position].kill()
        self.actors[position] = self._take(position, fresh=True)
        self._pending[self.actors[position].handle.locate.remote()] = position

    def _take(self, position: int, fresh: bool) -> Actor:
        request = self.requests[position]
        description = describe_host(self.job.job_id, request.nodes)
        if position in self.relayed:
            return self._pool.take(description, {}, self._pool.here, fresh)
        return self._pool.take(description, request.placement, self._homes[position], fresh)

    def _require_homes(self) -> None:
        """If a chosen machine has left, the job must be sized anew."""
        homes = zip(self.requests, self._homes, strict=True)
        if lost := [request for request, home in homes if home and home not in self.machines]:
            raise host_lost(lost, "left the cluster")

    def _tick(self) -> None:
        self.job.poll()
        if time.monotonic() - self._surveyed > 1:
            self.machines = working_machines()
            self._surveyed = time.monotonic()

    def _absent(self, positions: Sequence[int]) -> list[HostRequest]:
        requests = [self.requests[position] for position in sorted({*positions} - {*self.relayed})]
        machines = self.machines.values()
        return [r for r in requests if not any(m.matches(r.placement) for m in machines)]

    def _waiting_for_machines(self, absent: Sequence[HostRequest]) -> None:
        nodes_at: dict[str, list[str]] = {}
        for request in absent:
            labels = name_labels(request.placement)
            kind = f"labelled {labels}" if labels else "with a CPU"
            nodes_at.setdefault(kind, []).extend(request.nodes)
        needs = [f"a Ray host {kind} for {name_nodes(nodes)}" for kind, nodes in nodes_at.items()]
        self._wait.report(" and ".join(needs), absent)

    def _waiting(self, need: str, requests: Sequence[HostRequest]) -> None:
        nodes = [node for request in requests for node in request.nodes]
        labels = "; ".join(sorted({name_labels(r.placement) for r in requests if r.placement}))
        place = f" at {labels}" if labels else ""
        self._wait.report(f"{need} for {name_nodes(nodes)}{place}", requests, need)
