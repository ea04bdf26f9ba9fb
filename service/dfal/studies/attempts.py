"""What all kinds of job share: attempts on fresh hosts, each from the last checkpoint."""

import logging
import time
from typing import Protocol, TypeVar

import numpy as np

from dfal.backends.protocol import Backend, HostLostError, OutOfMemoryError
from dfal.driver.opening.sites import Sites
from dfal.driver.opening.waiting import ApprovalNeededError, Wait, ask_again
from dfal.driver.session import AbandonedError, Session
from dfal.result import Status
from dfal_workers.commands.text import printable

Answer = TypeVar("Answer", covariant=True)

logger = logging.getLogger("dfal")

_POLL_SECONDS = 0.1


class Study(Protocol[Answer]):
    """A kind of job."""

    def attempt(self, sites: Sites) -> Answer:
        """Open the sites and do the work. If a host is lost, it is called again."""

    def cut_short(self, status: Status) -> Answer:
        """What there is to say, after the job was cancelled or ran out of time."""


def carry_out(study: Study[Answer], session: Session, backend: Backend) -> Answer:
    control = session.control
    if control.resume is not None:
        session.notify("resumed", f"resumed from the checkpoint at round {session.counters.rounds}")
    while True:
        session.solving = False
        sites = Sites(session.spec, backend, control, session.job, session.counters)
        try:
            # Overflow shows as the status `diverged`, not as a warning on the user's terminal.
            with np.errstate(all="ignore"):
                return _once_approved(study, sites, session, backend)
        except AbandonedError as stop:
            return study.cut_short(stop.status)
        except HostLostError as loss:
            _roll_back(session, loss)


def _once_approved(
    study: Study[Answer], sites: Sites, session: Session, backend: Backend
) -> Answer:
    while True:
        try:
            return study.attempt(sites)
        except ApprovalNeededError as needed:
            if not session.control.waits_for_approval:
                raise
            wait = needed.wait
        with session.clock_stopped():
            _sit_out(wait, session, backend)


def _sit_out(wait: Wait, session: Session, backend: Backend) -> None:
    shown = None
    while not wait.is_over:
        if (notice := wait.notice()) != shown:
            session.notify(notice.kind, notice.message, notice.nodes)
            logger.warning("%s", printable(notice.message))
            shown = notice
        session.job.poll()
        time.sleep(_POLL_SECONDS)
        if wait.is_due:
            ask_again([wait], backend, session.control.files.base, session.job.poll)


def _roll_back(session: Session, loss: HostLostError) -> None:
    """Raises the loss again, if there have been too many in a row."""
    if isinstance(loss, OutOfMemoryError):
        session.spread_wider(loss)
    session.recoveries += 1
    if session.recoveries > session.control.max_recoveries:
        raise loss
    saved = session.checkpoint
    target = "the start" if saved is None else f"round {saved.facts['counters']['rounds']}"
    session.notify("rollback", f"{loss}; rolling back to {target}", loss.nodes)
