"""Hosts in this process. Calls run at once, so a handle is the value itself."""

import math
import threading
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from dfal.backends.protocol import Handle, HostRequest, JobContext, Room
from dfal.events import Progress
from dfal_workers.cores import usable_cores
from dfal_workers.site.host import Host
from dfal_workers.wire import Surroundings


class _SingleThreadedBlas:
    """Hosts spread their nodes over the cores, so BLAS must not, while any job runs."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0
        self._libraries = cache(ThreadpoolController)

    def acquire(self) -> None:
        with self._lock:
            self._jobs += 1
            if self._jobs == 1:
                self._limit = self._libraries().limit(limits=1, user_api="blas")

    def release(self) -> None:
        with self._lock:
            self._jobs -= 1
            if self._jobs == 0:
                self._limit.restore_original_limits()


_BLAS = _SingleThreadedBlas()


class LocalHosts:
    free_running = False
    dialled = False

    def __init__(self, count: int, threads: int, dry_run: bool = False) -> None:
        surroundings = Surroundings(threads=threads, dry_run=dry_run)
        self._hosts = [Host(surroundings) for _ in range(count)]
        _BLAS.acquire()

    def call(self, host: int, *args: Any, returns: int = 1) -> list[Handle]:
        value = self._hosts[host].handle(*args)
        return [value] if returns == 1 else list(value)

    def share(self, value: object) -> Handle:
        return value

    def start(self, handle: Handle) -> None:
        """The value is already there."""

    def get(self, handle: Handle) -> Any:
        return handle

    def observe(self, progress: Progress) -> None:
        """Nothing monitors this process."""

    def close(self) -> None:
        hosts = self._hosts
        self._hosts = []
        for host in hosts:
            host.close()
        if hosts:
            _BLAS.release()


class LocalBackend:
    def __init__(self, threads: int | None = None, dry_run: bool = False) -> None:
        self._threads = threads or usable_cores()
        self._dry_run = dry_run

    def capacity(self) -> int:
        return 1

    def room(self, job: JobContext, more: int = 0) -> Room:
        return Room(self.capacity(), [math.inf], 1, math.inf)

    def sites(self) -> list[Mapping[str, str]]:
        return [{}]

    def open(self, requests: Sequence[HostRequest], job: JobContext) -> LocalHosts:
        return LocalHosts(len(requests), self._threads, self._dry_run)
