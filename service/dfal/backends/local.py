"""Hosts in this process. Calls run at once, so a handle is the value itself."""

import os
from collections.abc import Sequence
from typing import Any

from dfal.backends.protocol import Handle, HostRequest, JobContext
from dfal_workers.host import Host
from dfal_workers.wire import Surroundings


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class LocalHosts:
    free_running = False

    def __init__(self, count: int, threads: int, job: JobContext) -> None:
        self._hosts = [Host(Surroundings(threads=threads)) for _ in range(count)]
        self._job = job

    def call(self, host: int, method: str, *args: object, returns: int = 1) -> list[Handle]:
        value = getattr(self._hosts[host], method)(*args)
        return [value] if returns == 1 else list(value)

    def share(self, value: object) -> Handle:
        return value

    def get(self, handle: Handle) -> Any:
        return handle

    def close(self) -> None:
        for host in self._hosts:
            host.close()


class LocalBackend:
    def __init__(self, threads: int | None = None) -> None:
        self._threads = threads or usable_cores()

    def capacity(self) -> int:
        return 1

    def open(self, requests: Sequence[HostRequest], job: JobContext) -> LocalHosts:
        return LocalHosts(len(requests), self._threads, job)
