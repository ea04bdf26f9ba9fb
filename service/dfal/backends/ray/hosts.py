"""The actors of one running job: queue calls, wait for values, let go."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import ray
from ray import ObjectRef, exceptions

from dfal.backends.protocol import Handle
from dfal.backends.ray.monitoring import Metrics, hang_nameplate
from dfal.backends.ray.placement import Placement
from dfal.backends.ray.pool import Actor
from dfal.backends.ray.watch import Watch, find_lost
from dfal.events import Progress
from dfal_workers.actor import HostFailure, InTransit, MissedCallError

_POLL_SECONDS = 0.2
_END_SECONDS, _AUDITED_END_SECONDS = 1.0, 5.0
_NAMEPLATE_SECONDS = 2.0
_NOT_A_LOSS = (
    exceptions.RaySystemError,
    exceptions.ObjectStoreFullError,
    exceptions.OutOfDiskError,
)


class RayHosts:
    free_running = True

    def __init__(
        self, placement: Placement, metrics: Metrics, release: Callable[[Sequence[Actor]], None]
    ) -> None:
        self._actors, self._requests = placement.actors, placement.requests
        self._job, self._deadlines = placement.job, placement.deadlines
        self._metrics, self._release = metrics, release
        self._serials = [0] * len(self._actors)
        self._senders: dict[tuple[int, int], Callable[..., Any]] = {}
        self._lock = threading.Lock()
        self._closed = False
        self._nameplate: Actor | None = None
        self._nameplate_timer = threading.Timer(_NAMEPLATE_SECONDS, self._hang_nameplate)
        self._nameplate_timer.daemon = True

    def show_in_dashboard(self) -> None:
        """Name a job on warm actors, once it has run long enough for someone to look."""
        if any(actor.reusable for actor in self._actors):
            self._nameplate_timer.start()

    def call(self, host: int, *args: object, returns: int = 1) -> list[Handle]:
        send = self._senders.get((host, returns))
        if send is None:
            if self._closed:  # The actor may be working for another job by now.
                raise RuntimeError("the job's hosts are closed")
            send = self._actors[host].handle.call.options(num_returns=returns).remote
            self._senders[host, returns] = send
        # Ray serialises each argument apart, so all that are not handles travel as one.
        plain = [None if isinstance(arg, ObjectRef) else arg for arg in args]
        slots = [slot for slot, arg in enumerate(args) if isinstance(arg, ObjectRef)]
        header = (self._serials[host], returns, plain, slots)
        handles = send(header, *[args[slot] for slot in slots])
        self._serials[host] += 1
        return [handles] if returns == 1 else list(handles)

    def share(self, value: object) -> Handle:
        return ray.put(value)

    def get(self, handle: Handle) -> Any:
        try:
            value = self._wait(handle)
        except exceptions.RayError as error:
            cause = error.cause if isinstance(error, exceptions.RayTaskError) else error
            if isinstance(cause, _NOT_A_LOSS) or not isinstance(cause, exceptions.RayError):
                raise cause from None
            raise find_lost(self._actors, self._requests) from error
        if isinstance(value, HostFailure):
            if isinstance(value.error, MissedCallError):
                raise find_lost(self._actors, self._requests, value.error.args)
            raise value.error
        return value.value if isinstance(value, InTransit) else value

    def observe(self, progress: Progress) -> None:
        self._metrics.record(self._job.job_id, progress)

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
        self._senders.clear()
        self._nameplate_timer.cancel()
        fit: list[Actor] = []
        try:
            with suppress(Exception):
                fit = self._end_job() if ray.is_initialized() else []
        finally:
            for actor in (*self._actors, self._nameplate):
                if actor is not None and actor not in fit:
                    actor.kill()
            self._release(fit)

    def _wait(self, handle: Handle) -> Any:
        with suppress(exceptions.GetTimeoutError):
            return ray.get(handle, timeout=_POLL_SECONDS)
        watch = Watch(self._actors, self._requests, self._deadlines)
        try:
            while True:
                self._job.poll()
                watch.check()
                with suppress(exceptions.GetTimeoutError):
                    return ray.get(handle, timeout=_POLL_SECONDS)
        finally:
            watch.close()

    def _end_job(self) -> list[Actor]:
        """The reusable actors that finished their calls and dropped the job in good time."""
        told = [actor for actor in self._actors if actor.reusable or self._job.audited]
        endings = {actor.handle.end.remote(): actor for actor in told}
        if not endings:
            return []
        fit, seconds = [], _AUDITED_END_SECONDS if self._job.audited else _END_SECONDS
        for ending in ray.wait(list(endings), num_returns=len(endings), timeout=seconds)[0]:
            with suppress(exceptions.RayError):
                if ray.get(ending) and endings[ending].reusable:
                    endings[ending].handle.sweep.remote()
                    fit.append(endings[ending])
        return fit

    def _hang_nameplate(self) -> None:
        hosts = zip(self._actors, self._requests, strict=True)
        borrowed = [(actor, request.nodes) for actor, request in hosts if actor.reusable]
        with self._lock:
            if not self._closed and ray.is_initialized():
                self._nameplate = hang_nameplate(self._job.job_id, borrowed)
