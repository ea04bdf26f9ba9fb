"""The Ray actor: a thin, synchronous shell round one job's `Host` at a time."""

import gc
import logging
import os
import pickle
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import psutil
import ray

from dfal_workers.cores import keep_blas_to_one_thread, usable_cores
from dfal_workers.errors import DataChangedError, InputError, SiteLostError
from dfal_workers.mail import (
    MAIL_GROUP,
    Key,
    Links,
    Mailbox,
    MissedCallError,
    RayWire,
    open_envelope,
    unpack,
)
from dfal_workers.records import Record
from dfal_workers.wire import Surroundings

DRIVER = -1
"""In place of a host's position, as where a value goes."""
PULSE_GROUP = "pulse"
REAL_HOME_VARIABLE = "DFAL_REAL_HOME"

log = logging.getLogger("dfal.actor")


class Assignment(Record):
    """An actor's part in one attempt at a job."""

    links: Links
    position: int
    description: str
    threads: int
    make_host: Callable[[Surroundings], Any] | None


class Step(NamedTuple):
    """One call of `Host.handle`."""

    number: int
    args: list[Any]
    inputs: list[tuple[int, Key | int]]
    """Slots of `args`, each with a host's value or the position of a shared one."""
    routes: list[int | None]
    """Where each result goes. With None it stays until a later batch says."""


class Batch(NamedTuple):
    """All that the driver has queued for a host since it last waited."""

    serial: int
    forwards: list[tuple[int, Key]]
    """Where results of earlier batches go."""
    steps: list[Step]


class Location(NamedTuple):
    machine: str
    pid: int
    cores: int
    oom_kills: int


class Pulse(NamedTuple):
    calls_done: int
    busy_seconds: float | None
    """How long the current call has run. None when idle, or waiting for another host."""
    unreached: int | None
    """A host that this one's mail does not reach."""


class HostFailure(Record):
    """An exception as a value, so that every host downstream passes it on unchanged."""

    error: Exception
    host: int = DRIVER
    """The position of the host that raised it, if one did."""


class HostActor:
    """Runs the driver's calls in order. After one fails, all later ones fail the same way."""

    def __init__(self, description: str, preload: bool) -> None:
        self._description = description
        self._job: Assignment | None = None
        self._host: Any = None
        self._wire: RayWire | None = None
        self._failure: HostFailure | None = None
        self._mailbox = Mailbox()
        self._held: dict[Key, object] = {}
        self._batches_done = self._calls_done = 0
        self._busy_since: float | None = None
        _prepare_process(preload)

    def __repr__(self) -> str:
        return self._description

    def locate(self) -> Location:
        machine = ray.get_runtime_context().get_node_id()
        return Location(machine, os.getpid(), usable_cores(), count_oom_kills())

    def begin(self, job: Assignment) -> None:
        log.info("%s: started with %d thread(s)", job.description, job.threads)
        self._job = job
        self._failure = None
        self._wire = RayWire(job.links)
        self._batches_done = self._calls_done = 0
        self._mailbox.keep_only(job.links.epoch)
        os.environ["POLARS_MAX_THREADS"] = str(job.threads)
        data_root = os.environ.get("DFAL_DATA_ROOT") or None
        try:
            make_host = job.make_host or import_module("dfal_workers.site.host").Host
            self._host = make_host(Surroundings(job.threads, self._wire, data_root))
        except Exception as error:
            self._fail(job, error)

    def run(self, batch: Batch, *shared: object) -> dict[Key, object] | HostFailure:
        """Take the steps in order. Gives the results that go to the driver."""
        job = self._job
        wire = self._wire
        if job is None or wire is None:
            return HostFailure(MissedCallError())
        if batch.serial != self._batches_done:
            self._failure = self._failure or HostFailure(MissedCallError())
        elif (peer := wire.unreached_host()) is not None:
            self._failure = self._failure or HostFailure(MissedCallError(job.position, peer))
        self._batches_done += 1
        totals: dict[Key, object] = {}

        def hand_on(results: list[tuple[int | None, Key, object]]) -> None:
            letters = []
            for route, key, value in results:
                if route == DRIVER:
                    totals[key] = value
                elif route is not None and route != job.position:
                    letters.append((route, key, value))
                elif value is not None:  # Nobody may ever ask for an empty result.
                    self._held[key] = value
            try:
                wire.send(letters)
            except Exception as error:
                self._fail(job, error)
                wire.send((route, key, self._failure) for route, key, _ in letters)

        hand_on([(to, key, self._held.pop(key, self._failure)) for to, key in batch.forwards])
        for step in batch.steps:
            routed = enumerate(zip(step.routes, self._take(job, step, shared), strict=True))
            hand_on([(to, (job.position, step.number, k), value) for k, (to, value) in routed])
        return totals

    @ray.method(concurrency_group=MAIL_GROUP)
    def take_letter(self, envelope: bytes, stored: bytes | None = None) -> None:
        """Runs on a thread of its own, because `run` is waiting for it."""
        epoch, due, key, packed = open_envelope(envelope, stored)
        self._mailbox.put(epoch, key, due, packed)

    @ray.method(concurrency_group=MAIL_GROUP)
    def abandon(self, epoch: str) -> None:
        """Wait for no more letters, so that `end` gets its turn."""
        self._mailbox.abandon(epoch)

    @ray.method(concurrency_group=MAIL_GROUP)
    def take_post(self, envelope: bytes, stored: bytes | None = None) -> None:
        """Free-running nodes hear from their neighbours while `run` waits."""
        epoch, due, _, packed = open_envelope(envelope, stored)
        job = self._job
        if job is None or job.links.epoch != epoch or self._failure is not None:
            return
        try:
            self._host.handle(*unpack(due, packed))
        except Exception as error:
            if self._job is job:  # It may have ended meanwhile.
                self._fail(job, error)

    def pulse(self) -> Pulse:
        """Runs on a thread of its own, so it answers during a long call."""
        since = self._busy_since
        wire = self._wire
        busy = None if since is None else time.monotonic() - since
        return Pulse(self._calls_done, busy, None if wire is None else wire.unreached_host())

    def end(self) -> bool:
        """Forget the job. Returns whether the process is fit for another."""
        job = self._job
        host = self._host
        failure = self._failure
        self._job = self._host = self._wire = self._failure = None
        self._held.clear()
        self._mailbox.keep_only(None)
        if host is not None:
            host.close()
        if job is not None:
            log.info("%s: ended after %d calls", job.description, self._calls_done)
        return failure is None or isinstance(failure.error, InputError | SiteLostError)

    def sweep(self) -> None:
        gc.collect()

    def _take(self, job: Assignment, step: Step, shared: Sequence[object]) -> Sequence[object]:
        try:
            args = list(step.args)
            for slot, source in step.inputs:
                if self._failure is None:
                    args[slot] = (
                        shared[source] if isinstance(source, int) else self._get(job, source)
                    )
                    self._failure = args[slot] if isinstance(args[slot], HostFailure) else None
            if self._failure is None:
                self._busy_since = time.monotonic()
                value = self._host.handle(*args)
                return [value] if len(step.routes) == 1 else value
        except MissedCallError:
            self._failure = HostFailure(MissedCallError())
        except Exception as error:
            self._fail(job, error)
        finally:
            self._busy_since = None
            self._calls_done += 1
        return [self._failure] * len(step.routes)

    def _get(self, job: Assignment, key: Key) -> object:
        if key[0] == job.position:
            return self._held.pop(key, None)
        return self._mailbox.take(job.links.epoch, key)

    def _fail(self, job: Assignment, error: Exception) -> None:
        if isinstance(error, InputError | DataChangedError):
            log.info("%s: refused: %s", job.description, error)
        elif isinstance(error, SiteLostError):
            log.info("%s: its site has lost its connection", job.description)
        else:
            log.error("%s: failed", job.description, exc_info=error)
            frames = "".join(traceback.format_tb(error.__traceback__))
            error.add_note(f"Raised in the actor of {job.description}:\n{frames}")
        try:
            # The copy has no traceback, which would keep the host's rows alive.
            portable = pickle.loads(ray.cloudpickle.dumps(error))  # type: ignore[no-untyped-call]
        except Exception:
            portable = RuntimeError(f"{type(error).__name__}: {error}")
        self._failure = HostFailure(portable, job.position)


def _prepare_process(preload: bool) -> None:
    if REAL_HOME_VARIABLE in os.environ:
        os.environ["HOME"] = os.environ[REAL_HOME_VARIABLE]
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    keep_blas_to_one_thread()
    if preload:
        import_module("dfal_workers.site.host")
    gc.freeze()  # Collections then skip the libraries' objects.


def is_working(pid: int) -> bool:
    """Whether a process on this machine is running, even if it holds Python's lock."""
    try:
        process = psutil.Process(pid)
        before = sum(process.cpu_times()[:2])
        for _ in range(20):
            time.sleep(0.1)
            if sum(process.cpu_times()[:2]) > before:
                return True
        return bool(process.status() == psutil.STATUS_DISK_SLEEP)
    except psutil.NoSuchProcess:
        return False


def count_oom_kills() -> int:
    """How many processes Linux has killed for want of memory in this container, or machine."""
    for path in ("/sys/fs/cgroup/memory.events", "/proc/vmstat"):
        with suppress(OSError, KeyError, ValueError), open(path) as table:
            return int(dict(line.split() for line in table)["oom_kill"])
    return 0


class Nameplate:
    """Does nothing but carry a name and a description into the dashboard's table of actors."""

    def __init__(self, description: str) -> None:
        self._description = description

    def __repr__(self) -> str:
        return self._description
