"""A job's wait for hosts: it says what is missing, and gives up in the end."""

import time
from collections.abc import Sequence

from dfal.backends.protocol import HostRequest, JobContext, PlacementError


class HostWait:
    def __init__(self, job: JobContext, patience: float) -> None:
        self._job = job
        self._patience = patience
        self._began = time.monotonic()
        self._said: str | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def report(self, need: str, requests: Sequence[HostRequest], topic: str | None = None) -> None:
        """A notice is not repeated while its `topic`, or else its `need`, stays the same."""
        if (topic or need) != self._said:
            self._said = topic or need
            nodes = [node for request in requests for node in request.nodes]
            self._job.notify("waiting", f"waiting for {need}", nodes)
        if self.seconds > self._patience:
            raise PlacementError(f"waited {self._patience:g} s for {need}")
