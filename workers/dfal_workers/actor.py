"""The Ray actor: a thin, synchronous shell round one job's `Host` at a time."""

import gc
import logging
import os
import pickle
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import psutil
import ray
from ray.exceptions import GetTimeoutError, RayError
from threadpoolctl import threadpool_limits

from dfal_workers.errors import InputError
from dfal_workers.records import Record
from dfal_workers.wire import Surroundings

NAMESPACE = "dfal"
PULSE_GROUP = "pulse"
REAL_HOME_VARIABLE = "DFAL_REAL_HOME"

log = logging.getLogger("dfal.actor")


class Assignment(Record):
    """An actor's part in one attempt at a job."""

    epoch: str
    """Unique to the attempt, so that a late message cannot reach a later one."""
    position: int
    description: str
    peers: Sequence[str]
    """The name of each host's actor, by position."""
    threads: int
    link_latency: float
    post_timeout: float
    make_host: Callable[[Surroundings], Any] | None


class Location(NamedTuple):
    machine: str
    pid: int
    cores: int


class Pulse(NamedTuple):
    calls_done: int
    busy_seconds: float | None
    """How long the current call has run. None when idle."""


class HostFailure(Record):
    """An exception as a value, so that every host downstream passes it on unchanged."""

    error: Exception


class MissedCallError(RuntimeError):
    """A call or a post never reached its host, whose state is therefore out of step.

    The arguments are the positions of the hosts at the two ends of a post's link.
    """


class InTransit(Record):
    """A value on a link with injected latency."""

    value: object
    sender: int
    due: float

    def arrive(self, receiver: int) -> object:
        if receiver != self.sender:
            time.sleep(max(0.0, self.due - time.time()))
        return self.value


class RayWire:
    def __init__(self, assignment: Assignment) -> None:
        self._assignment = assignment
        self._peers: dict[int, Any] = {}
        self._receipts: deque[tuple[Any, int, float]] = deque()

    def post(self, host: int, *args: object) -> None:
        job = self._assignment
        if host not in self._peers:
            try:
                self._peers[host] = ray.get_actor(job.peers[host], NAMESPACE)
            except ValueError:
                return  # The peer is dead. The driver will notice and roll back.
        letter = InTransit(args, job.position, time.time() + job.link_latency)
        deliver = self._peers[host].deliver
        receipt = deliver.remote(job.epoch, letter if job.link_latency else args)
        self._receipts.append((receipt, host, time.monotonic()))

    def unreached_host(self) -> int | None:
        """A host that has not taken a post. The driver cannot see the links between hosts."""
        while self._receipts:
            receipt, host, sent = self._receipts[0]
            try:
                ray.get(receipt, timeout=0)
            except GetTimeoutError:
                return host if time.monotonic() - sent > self._assignment.post_timeout else None
            except RayError:
                return host
            self._receipts.popleft()
        return None

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)


class HostActor:
    """Runs the driver's calls in order. After one fails, all later ones fail the same way."""

    def __init__(self, description: str, preload: bool) -> None:
        self._description = description
        self._job: Assignment | None = None
        self._host: Any = None
        self._wire: RayWire | None = None
        self._failure: HostFailure | None = None
        self._calls_done = 0
        self._busy_since: float | None = None
        _prepare_process(preload)

    def __repr__(self) -> str:
        return self._description

    def locate(self) -> Location:
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        return Location(ray.get_runtime_context().get_node_id(), os.getpid(), cores)

    def begin(self, job: Assignment) -> None:
        log.info("%s: started with %d thread(s)", job.description, job.threads)
        self._job, self._failure, self._calls_done = job, None, 0
        self._wire = RayWire(job)
        os.environ["POLARS_MAX_THREADS"] = str(job.threads)
        data_root = os.environ.get("DFAL_DATA_ROOT") or None
        try:
            make_host = job.make_host or import_module("dfal_workers.site.host").Host
            self._host = make_host(Surroundings(job.threads, self._wire, data_root))
        except Exception as error:
            self._fail(job, error)

    def call(self, header: tuple[int, int, list[Any], list[int]], *inputs: object) -> object:
        """Handle one message. `inputs` are the values of handles, and go into `args` at `slots`."""
        serial, returns, args, slots = header
        job = self._job
        if job is None or (serial != self._calls_done and self._failure is None):
            self._failure = HostFailure(MissedCallError())
        elif self._wire is not None and (peer := self._wire.unreached_host()) is not None:
            self._failure = self._failure or HostFailure(MissedCallError(job.position, peer))
        self._busy_since = time.monotonic()
        try:
            for slot, value in zip(slots, inputs, strict=True):
                if isinstance(value, HostFailure):
                    self._failure = self._failure or value
                elif job is not None:
                    args[slot] = value.arrive(job.position) if type(value) is InTransit else value
            if job is not None and self._failure is None:
                try:
                    return self._run(job, args, returns)
                except Exception as error:
                    self._fail(job, error)
            return self._failure if returns == 1 else [self._failure] * returns
        finally:
            self._busy_since = None
            self._calls_done += 1

    def deliver(self, epoch: str, args: Any) -> None:
        """Take a post from another host."""
        job = self._job
        if job is None or job.epoch != epoch or self._failure is not None:
            return
        try:
            self._host.handle(*(args.arrive(job.position) if job.link_latency else args))
        except Exception as error:
            self._fail(job, error)

    def pulse(self) -> Pulse:
        """Runs on a thread of its own, so it answers during a long call."""
        since = self._busy_since
        return Pulse(self._calls_done, None if since is None else time.monotonic() - since)

    def end(self) -> bool:
        """Forget the job. Returns whether the process is fit for another."""
        job, host, failure = self._job, self._host, self._failure
        self._job = self._host = self._wire = self._failure = None
        if host is not None:
            host.close()
        if job is not None:
            log.info("%s: ended after %d calls", job.description, self._calls_done)
        return failure is None or isinstance(failure.error, InputError)

    def sweep(self) -> None:
        gc.collect()

    def _run(self, job: Assignment, args: list[Any], returns: int) -> object:
        value = self._host.handle(*args)
        if not job.link_latency:
            return value
        due = time.time() + job.link_latency
        if returns == 1:
            return InTransit(value, job.position, due)
        return [InTransit(item, job.position, due) for item in value]

    def _fail(self, job: Assignment, error: Exception) -> None:
        if isinstance(error, InputError):
            log.info("%s: refused: %s", job.description, error)
        else:
            log.error("%s: failed", job.description, exc_info=error)
            frames = "".join(traceback.format_tb(error.__traceback__))
            error.add_note(f"Raised in the actor of {job.description}:\n{frames}")
        try:
            # The copy has no traceback, which would keep the host's rows alive.
            portable = pickle.loads(ray.cloudpickle.dumps(error))  # type: ignore[no-untyped-call]
        except Exception:
            portable = RuntimeError(f"{type(error).__name__}: {error}")
        self._failure = HostFailure(portable)


def _prepare_process(preload: bool) -> None:
    if REAL_HOME_VARIABLE in os.environ:
        os.environ["HOME"] = os.environ[REAL_HOME_VARIABLE]
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    # The host's own threads use the cores. The variables cover libraries loaded later.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    if preload:
        import_module("dfal_workers.site.host")
    threadpool_limits(1)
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


class Nameplate:
    """Does nothing but carry a name and a description into the dashboard's table of actors."""

    def __init__(self, description: str) -> None:
        self._description = description

    def __repr__(self) -> str:
        return self._description
