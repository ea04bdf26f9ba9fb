"""The actors of one running job: queue calls, wait for values, let go."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import ray
from ray import exceptions

from dfal.backends.protocol import Handle
from dfal.backends.ray.batches import Batches, Promise
from dfal.backends.ray.memory import out_of_memory
from dfal.backends.ray.monitoring import Metrics, hang_nameplate
from dfal.backends.ray.placement import Placement
from dfal.backends.ray.pool import Actor
from dfal.backends.ray.watch import Watch, find_lost, host_lost
from dfal.events import Progress
from dfal_workers.actor import DRIVER, HostFailure
from dfal_workers.errors import SiteLostError
from dfal_workers.mail import MissedCallError

_POLL_SECONDS = 0.2
_END_SECONDS = 1.0
"""An actor that is busy for longer is killed, as a new one starts in about that time."""
_AUDITED_END_SECONDS = 5.0
"""Its site must first log the end of the job."""
_NAMEPLATE_SECONDS = 2.0
_NOT_A_LOSS = (
    exceptions.RaySystemError,
    exceptions.ObjectStoreFullError,
    exceptions.OutOfDiskError,
)


class RayHosts:
    def __init__(
        self,
        placement: Placement,
        epoch: str,
        metrics: Metrics,
        release: Callable[[Sequence[Actor]], None],
    ) -> None:
        self.dialled = bool(placement.relayed)
        self.free_running = not self.dialled  # A site speaks only when it is asked.
        self._actors = placement.actors
        self._requests = placement.requests
        self._job = placement.job
        self._deadlines = placement.deadlines
        self._metrics = metrics
        self._release = release
        self._epoch = epoch
        self._batches = Batches(len(self._actors))
        self._under_way: deque[Any] = deque(maxlen=3 * len(self._actors))
        """The latest batches. One that fails tells of a lost actor, for which others may wait."""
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
        self._require_open()
        return self._batches.add(host, args, returns)

    def share(self, value: object) -> Handle:
        return ray.put(value)

    def start(self, handle: Promise) -> None:
        self._batches.route(handle, DRIVER)
        handle.answer = self._send_batches()[handle.key[0]]

    def get(self, handle: Promise) -> Any:
        if handle.answer is None:
            self.start(handle)
        self._send_batches()
        try:
            totals = self._wait(handle.answer)
        except exceptions.RayError as error:
            cause = error.cause if isinstance(error, exceptions.RayTaskError) else error
            if isinstance(cause, _NOT_A_LOSS) or not isinstance(cause, exceptions.RayError):
                raise cause from None
            raise find_lost(self._actors, self._requests) from error
        value = totals if isinstance(totals, HostFailure) else totals[handle.key]
        if isinstance(value, HostFailure):
            if isinstance(value.error, MissedCallError):
                raise find_lost(self._actors, self._requests, value.error.args)
            if isinstance(value.error, SiteLostError):
                raise host_lost([self._requests[value.host]], "lost its connection")
            if isinstance(value.error, MemoryError):
                raise out_of_memory(self._actors, self._requests, value.host) from value.error
            raise value.error
        return value

    def observe(self, progress: Progress) -> None:
        self._metrics.record(self._job.job_id, progress)

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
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

    def _require_open(self) -> None:
        if self._closed:  # The actors may be working for another job by now.
            raise RuntimeError("the job's hosts are closed")

    def _send_batches(self) -> dict[int, Any]:
        """Gives Ray's reference to each one's answer, by host."""
        self._require_open()
        answers = {
            host: self._actors[host].handle.run.remote(batch, *shared)
            for host, batch, shared in self._batches.drain()
        }
        self._under_way.extend(answers.values())
        return answers

    def _wait(self, handle: Handle) -> Any:
        with suppress(exceptions.GetTimeoutError):
            return ray.get(handle, timeout=_POLL_SECONDS)
        watch = Watch(self._actors, self._requests, self._deadlines)
        try:
            while True:
                self._job.poll()
                batches = list(self._under_way)
                ray.get(ray.wait(batches, num_returns=len(batches), timeout=0)[0])
                watch.check()
                with suppress(exceptions.GetTimeoutError):
                    return ray.get(handle, timeout=_POLL_SECONDS)
        finally:
            watch.close()

    def _end_job(self) -> list[Actor]:
        """The reusable actors that finished their calls and dropped the job in good time."""
        told = [actor for actor in self._actors if actor.reusable or self._job.audited]
        for actor in told if len(self._actors) > 1 else ():
            actor.handle.abandon.remote(self._epoch)
        endings = {actor.handle.end.remote(): actor for actor in told}
        if not endings:
            return []
        fit = []
        seconds = _AUDITED_END_SECONDS if self._job.audited else _END_SECONDS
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
