"""Hosts as Ray actors. Call `dfal.backends.ray.runtime.start_ray` first."""

import math
import os
import secrets
import sys
import sysconfig
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from weakref import WeakSet

import ray

from dfal.backends.protocol import HostRequest, JobContext, Room, own_labels
from dfal.backends.ray.cluster import Ledger, working_machines
from dfal.backends.ray.dialled import await_relays
from dfal.backends.ray.growth import Growth
from dfal.backends.ray.hosts import RayHosts
from dfal.backends.ray.monitoring import Metrics, describe_host
from dfal.backends.ray.placement import Placement, check_labels
from dfal.backends.ray.pool import NODE_ID, Actor, ActorPool
from dfal.backends.ray.runtime import this_node
from dfal.backends.ray.watch import Deadlines
from dfal.backends.switchboard import Switchboard
from dfal_workers.actor import Assignment
from dfal_workers.errors import InputError
from dfal_workers.mail import Links
from dfal_workers.model.contracts import Loss, Method, Penalty
from dfal_workers.wire import Surroundings

MakeHost = Callable[[Surroundings], Any]

_INLINE_BYTES = 8192
"""An entry in the object store costs more than a whole round of values this small."""

_ledger = Ledger()


class RayBackend:
    """Runs any number of jobs at once, each from its own thread.

    `warm` keeps actors between jobs. `threads` fixes each host's thread count, which is
    otherwise its share of its machine. `link_latency` delays every value that passes between
    hosts, for benchmarks. Timeouts are in seconds; one that is left out comes from the variable
    of the same name, such as `DFAL_PLACEMENT_TIMEOUT`, or has its default. `switchboard` has the
    sites that dial out.
    """

    def __init__(
        self,
        warm: bool = False,
        placement_timeout: float | None = None,
        call_timeout: float | None = None,
        link_latency: float = 0.0,
        *,
        hang_timeout: float | None = None,
        threads: int | None = None,
        make_host: MakeHost | None = None,
        switchboard: Switchboard | None = None,
    ) -> None:
        self._switchboard = switchboard or Switchboard()
        self.deadlines = Deadlines(
            placement=_seconds(placement_timeout, "DFAL_PLACEMENT_TIMEOUT", 300),
            hang=_seconds(hang_timeout, "DFAL_HANG_TIMEOUT", 30),
            call=_seconds(call_timeout, "DFAL_CALL_TIMEOUT", 3600),
        )
        self._link_latency = link_latency
        self._inline_bytes = _inline_bytes()
        self._threads = threads
        self._make_host = make_host
        here = working_machines().get(ray.get_runtime_context().get_node_id())
        self._pool = ActorPool(warm, make_host is None, int(here.cores) if here else 0)
        self._growth = Growth(self.deadlines.placement)
        self._metrics = Metrics()
        self._open: WeakSet[RayHosts] = WeakSet()
        self._has_dashboard = bool(this_node().webui_url)

    def capacity(self) -> int:
        return max(1, int(sum(machine.cores for machine in working_machines().values())))

    def room(self, job: JobContext, more: int = 0) -> Room:
        return _ledger.room(self._growth.with_more(more, job))

    def sites(self) -> list[Mapping[str, str]]:
        dialled = [{"site": site.name} for site in self._switchboard.statuses() if site.connected]
        return [*self._kinds_of_machine(), *dialled]

    def _kinds_of_machine(self) -> list[Mapping[str, str]]:
        machines = working_machines()
        kinds = {
            tuple(sorted(own_labels(machine.labels).items())): name
            for name, machine in machines.items()
        }
        if len(machines) == 1 and () in kinds:
            return [{}]  # A warm actor can answer.
        return [dict(labels) | {NODE_ID: name} for labels, name in sorted(kinds.items())]

    def open(self, requests: Sequence[HostRequest], job: JobContext) -> RayHosts:
        check_labels(requests)
        _ship_user_classes_by_value()
        relays = await_relays(self._switchboard, requests, job, self.deadlines.placement)
        epoch = secrets.token_hex(8)
        pinned = all(request.placement for request in requests)
        machines = working_machines() if pinned else self._growth.with_general_host(job)
        placement = Placement(requests, job, machines, self._pool, self.deadlines, relays.keys())
        try:
            placement.wait_for_room(_ledger, epoch)
            placement.start_actors()
            self._begin(placement, epoch, relays)
        except BaseException:
            for actor in placement.actors:
                actor.kill()
            _ledger.release(epoch)
            raise

        def release(fit: Sequence[Actor]) -> None:
            self._pool.give_back(fit)
            _ledger.release(epoch)

        hosts = RayHosts(placement, epoch, self._metrics, release)
        self._open.add(hosts)
        if self._has_dashboard:
            hosts.show_in_dashboard()
        return hosts

    def close(self) -> None:
        """End every actor of this back end. Ray itself keeps running."""
        self._pool.close()
        for hosts in list(self._open):
            hosts.close()

    def _begin(self, placement: Placement, epoch: str, relays: Mapping[int, MakeHost]) -> None:
        actors = placement.actors
        requests = placement.requests
        job = placement.job
        locations = [actor.location for actor in actors if actor.location]
        shares = _ledger.settle(epoch, locations, placement.machines)
        peers = [actor.name for actor in actors]
        links = Links(epoch, peers, self._link_latency, self.deadlines.stall, self._inline_bytes)
        for position, (actor, request) in enumerate(zip(actors, requests, strict=True)):
            assignment = Assignment(
                links=links,
                position=position,
                description=describe_host(job.job_id, request.nodes),
                threads=self._threads or shares[position],
                make_host=relays.get(position, self._make_host),
            )
            actor.handle.begin.remote(assignment)


def _seconds(given: float | None, variable: str, default: float) -> float:
    if given is not None:
        return given
    try:
        seconds = float(os.environ.get(variable) or default)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"{variable} must be a positive number of seconds")
    return seconds


def _inline_bytes() -> int:
    stated = os.environ.get("DFAL_INLINE_BYTES") or str(_INLINE_BYTES)
    if not stated.isdecimal():
        raise InputError("DFAL_INLINE_BYTES must be a whole number of bytes, or 0")
    return int(stated)


def _ship_user_classes_by_value() -> None:
    """A user's module may exist only here. Installed packages are imported by the hosts."""
    installed = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
    classes: list[type] = [Loss, Penalty, Method]
    while classes:
        current = classes.pop()
        classes += current.__subclasses__()
        module = sys.modules.get(current.__module__)
        ours = current.__module__.partition(".")[0] in ("dfal", "dfal_workers")
        file = getattr(module, "__file__", None)
        if file and not ours and not file.startswith(installed):
            ray.cloudpickle.register_pickle_by_value(module)  # type: ignore[no-untyped-call]
