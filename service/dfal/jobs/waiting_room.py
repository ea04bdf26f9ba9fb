"""Jobs that wait for sites' owners. They take neither a thread nor a place in the queue."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dfal.backends.protocol import Backend
from dfal.driver.control import SuspendedError
from dfal.driver.opening.waiting import Wait, ask_again
from dfal.jobs.journal import Journal

logger = logging.getLogger("dfal.jobs")

_TICK_SECONDS = 0.1


class WaitingRoom:
    """Nothing here is stored. After a restart, a job's next attempt finds that it must wait."""

    def __init__(self, lock: threading.Condition, stopping: threading.Event) -> None:
        """Callers of `enter` and `leave` hold the lock."""
        self._lock = lock
        self._stopping = stopping
        self._waits: dict[Journal, Wait] = {}

    def __len__(self) -> int:
        return len(self._waits)

    def enter(self, journal: Journal, wait: Wait) -> None:
        self._waits[journal] = wait
        _show(journal, wait)
        journal.change(state="queued")
        logger.info("job %s: waits for approval", journal.job.id)

    def holds(self, journal: Journal) -> bool:
        return journal in self._waits

    def leave(self, journal: Journal) -> None:
        self._waits.pop(journal, None)

    def watch(self, backend: Backend, base: Path | str, resume: Callable[[Journal], None]) -> None:
        """Until the service stops. `resume` is called with the lock held."""
        while not self._stopping.wait(_TICK_SECONDS):
            with self._lock:
                due = {journal: wait for journal, wait in self._waits.items() if wait.is_due}
            try:
                with suppress(SuspendedError):
                    ask_again(list(due.values()), backend, base, self._poll)
            except Exception as error:  # Ray may be out of reach for a while.
                logger.warning("the sites could not be asked for approvals: %r", error)
            with self._lock:
                for journal in filter(self.holds, due):
                    self._follow(journal, resume)

    def _follow(self, journal: Journal, resume: Callable[[Journal], None]) -> None:
        wait = self._waits[journal]
        if wait.is_over:
            self.leave(journal)
            journal.change(notice=None)
            resume(journal)
        else:
            _show(journal, wait)

    def _poll(self) -> None:
        if self._stopping.is_set():
            raise SuspendedError


def _show(journal: Journal, wait: Wait) -> None:
    if (notice := wait.notice()) != journal.job.notice:
        journal.add("notice", notice.model_dump())
