"""One attempt at a job: from its spec and last checkpoint to a result or a named failure."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from dfal.backends.protocol import Backend, HostLostError, OutOfMemoryError, PlacementError
from dfal.driver.control import Checkpoint, RunControl, SuspendedError
from dfal.driver.opening.waiting import ApprovalNeededError, Wait
from dfal.jobs.checkpoints import load_checkpoint, save_checkpoint
from dfal.jobs.errors import StorageError
from dfal.jobs.folder import storage_errors
from dfal.jobs.journal import Journal
from dfal.jobs.json_text import parse_json
from dfal.jobs.records import Failure
from dfal.jobs.store import JobStore
from dfal.result import AnyResult
from dfal.spec import Spec, parse_spec
from dfal.studies.run import run_any
from dfal_workers.errors import DataChangedError, InputError, LimitError
from dfal_workers.records import Record

logger = logging.getLogger("dfal.jobs")

_FAILURE_KINDS = (
    (LimitError, "limit"),
    (InputError, "input"),
    (DataChangedError, "data_changed"),
    (PlacementError, "placement"),
    (OutOfMemoryError, "limit"),
    (HostLostError, "host_lost"),
    (StorageError, "storage"),
)


class Runner(Record):
    store: JobStore
    backend: Backend
    healthy: Callable[[], bool]
    control: RunControl
    """What all jobs have in common."""
    stopping: threading.Event
    max_restarts: int

    def attempt(self, journal: Journal, spec: Spec | None) -> AnyResult | Failure | Wait | None:
        """Run the job. None means that it was put aside through no fault of its own."""
        job_id = journal.job.id
        if self._crashed_too_often(job_id):
            return Failure(
                kind="interrupted",
                message=f"the service died {self.max_restarts + 1} times in a row while it ran "
                "this job; it may need more memory than the service has",
            )
        try:
            spec = spec or self._load_spec(job_id)
            return run_any(spec, self.backend, self._control_for(journal))
        except Exception as error:
            wait = error.wait if isinstance(error, ApprovalNeededError) else None
            if wait is None and not self._is_interruption(error):
                return as_failure(job_id, error)
            with suppress(StorageError):
                self.store.set_starts(job_id, 0)
            return wait

    def _is_interruption(self, error: Exception) -> bool:
        if isinstance(error, InputError | DataChangedError | StorageError):
            return False
        return isinstance(error, SuspendedError) or self.stopping.is_set() or not self.healthy()

    def _crashed_too_often(self, job_id: str) -> bool:
        try:
            return self.store.count_start(job_id) > self.max_restarts
        except StorageError:
            return False

    def _load_spec(self, job_id: str) -> Spec:
        with storage_errors():
            return parse_spec(parse_json(self.store.spec_path(job_id).read_bytes()))

    def _control_for(self, journal: Journal) -> RunControl:
        return replace(
            self.control,
            job_id=journal.job.id,
            submitter=journal.job.submitter,
            waits_for_approval=False,
            on_event=journal.add,
            should_cancel=lambda: journal.job.cancel_requested,
            should_suspend=self.stopping.is_set,
            on_checkpoint=self._checkpoint_saver(journal),
            resume=self._last_checkpoint(journal),
        )

    def _last_checkpoint(self, journal: Journal) -> Checkpoint | None:
        try:
            return load_checkpoint(self.store.checkpoint_path(journal.job.id))
        except StorageError as error:
            journal.notify("restarted", f"the job starts from the beginning: {error}")
            return None

    def _checkpoint_saver(self, journal: Journal) -> Callable[[Checkpoint], None]:
        """It reports a failure once, and again only after a checkpoint has been saved."""
        job_id = journal.job.id
        failing = False

        def save(checkpoint: Checkpoint) -> None:
            nonlocal failing
            try:
                save_checkpoint(self.store.checkpoint_path(job_id), checkpoint)
                self.store.set_starts(job_id, 1)
            except StorageError as error:
                if not failing:
                    logger.warning("job %s: no checkpoint: %s", job_id, error)
                    journal.notify("storage", f"the job goes on without a new checkpoint: {error}")
                failing = True
            else:
                failing = False

        return save


def as_failure(job_id: str, error: Exception) -> Failure:
    for error_type, kind in _FAILURE_KINDS:
        if isinstance(error, error_type):
            message = str(error).encode(errors="replace").decode()
            options = error.options if isinstance(error, InputError) else []
            return Failure(kind=kind, message=message, options=options)
    if isinstance(error, MemoryError):
        return Failure(kind="limit", message="the job ran out of memory")
    # The text of an unforeseen error might quote rows, so only the operator's log gets it.
    logger.error("job %s: unexpected error", job_id, exc_info=error)
    message = f"unexpected {type(error).__name__}; the service's log has the details"
    return Failure(kind="internal", message=message)
