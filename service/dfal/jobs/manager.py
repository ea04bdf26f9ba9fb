"""The queue, the threads that run it, and every change of a job's state."""

import hashlib
import logging
import secrets
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from dfal.backends.protocol import Backend
from dfal.checking import check_at_sites
from dfal.driver.control import RunControl
from dfal.driver.opening.waiting import Wait
from dfal.events import Progress
from dfal.inputs import Files, resolved_root
from dfal.jobs import errors
from dfal.jobs.catalog import Catalog
from dfal.jobs.datasets import DatasetStore, datasets_in
from dfal.jobs.folder import StateFolder, write_whole
from dfal.jobs.journal import Journal
from dfal.jobs.naming import default_name
from dfal.jobs.records import Failure, Job, State, StoredDataset
from dfal.jobs.runner import Runner, as_failure
from dfal.jobs.settings import JobSettings
from dfal.jobs.store import JobStore, Submission
from dfal.jobs.waiting_room import WaitingRoom
from dfal.result import AnyResult, Result
from dfal.spec import Spec
from dfal.studies.check import Report
from dfal.studies.run import preflight
from dfal.tables import SiteTables, ask_sites
from dfal_workers.errors import InputError

logger = logging.getLogger("dfal.jobs")

_TICK_SECONDS = 1.0
_TICKS_BETWEEN_SWEEPS = 60


class JobManager:
    def __init__(self, folder: StateFolder, settings: JobSettings) -> None:
        self.folder = folder
        self.settings = settings
        self.stopping = threading.Event()
        self.ended_count: Counter[State] = Counter()
        self._store = JobStore(folder)
        self.datasets = DatasetStore(folder)
        self.catalog = Catalog(self._store, settings)
        root = resolved_root(settings.data_root)
        self._files = Files(root, confined=True, dataset=self.dataset_path)
        self._changed = threading.Condition()
        self._queue: deque[tuple[Journal, Spec | None]] = deque()
        self._waiting = WaitingRoom(self._changed, self.stopping)
        self._threads: list[threading.Thread] = []
        self._backend: Backend | None = None
        for journal in self.catalog.live():
            self._queue.append((journal, None))

    def start(self, backend: Backend, healthy: Callable[[], bool] = lambda: True) -> None:
        """Start running jobs, beginning with those that an earlier service left."""
        settings = self.settings
        self._backend = backend
        control = RunControl(files=self._files, limits=settings.limits)
        control = replace(control, checkpoint_seconds=settings.checkpoint_seconds)
        runner = Runner(
            self._store, backend, healthy, control, self.stopping, settings.max_restarts
        )
        self._threads = [
            threading.Thread(target=self._work, args=(runner,), name="dfal-job", daemon=True)
            for _ in range(settings.max_running)
        ]
        self._threads.append(threading.Thread(target=self._tidy, name="dfal-tidy", daemon=True))
        watch = partial(self._waiting.watch, backend, self._files.base, self._resume)
        self._threads.append(threading.Thread(target=watch, name="dfal-approvals", daemon=True))
        for thread in self._threads:
            thread.start()

    def require_room(self, idempotency_key: str | None = None) -> None:
        """Raise if a new job would be refused. Cheap enough to ask before reading its spec."""
        if self.catalog.knows_key(idempotency_key):
            return
        if self.stopping.is_set():
            raise errors.StoppingError("the service is shutting down")
        if self._active_count() >= self.settings.max_running + self.settings.max_queued:
            raise errors.QueueFullError(
                f"the queue is full at {self.settings.max_queued:,} jobs (--max-queued)"
            )

    def submit(
        self, spec: Spec, idempotency_key: str | None = None, submitter: str | None = None
    ) -> Job:
        """Check the spec and queue it. The job is on disk when this returns."""
        try:
            text = spec.model_dump_json(exclude_unset=True).encode()
        except ValueError as error:
            raise InputError(f"the spec cannot be stored as JSON: {error}") from None
        fingerprint = hashlib.sha256(text).hexdigest() if idempotency_key else ""
        submission = Submission(idempotency_key, fingerprint, datasets_in(spec))
        if earlier := self.catalog.repeat_of(submission):
            return earlier
        preflight(spec, self._files, self.settings.limits)
        self.folder.require_room(len(text))
        job = Job(
            id=secrets.token_hex(8),
            state="queued",
            kind=spec.kind,
            name=spec.name or default_name(spec),
            submitter=submitter,
            created=datetime.now(UTC),
        )
        spec_path = self._store.spec_path(job.id)
        write_whole(spec_path, lambda file: file.write(text))
        accepted = None
        try:
            with self._changed:
                earlier = self.catalog.repeat_of(submission)
                accepted = earlier or self._queue_up(job, submission, spec)
            return accepted
        finally:
            if accepted is not job:
                spec_path.unlink(missing_ok=True)

    def cancel(self, job_id: str) -> Job:
        """A waiting job ends at once, a running one soon. One that has ended stays as it is."""
        with self._changed:
            if not self.catalog.get(job_id).is_final:
                journal = self.catalog.journal(job_id)
                waiting = [entry for entry in self._queue if entry[0] is journal]
                if waiting or self._waiting.holds(journal):
                    self._end(journal, "cancelled", cancel_requested=True)
                    self._waiting.leave(journal)
                    for entry in waiting:
                        self._queue.remove(entry)
                else:
                    journal.commit(cancel_requested=True)
            return self.catalog.get(job_id)

    def delete(self, job_id: str) -> None:
        with self._changed:
            self.catalog.delete(job_id)

    def list_datasets(self) -> list[StoredDataset]:
        """The last one used comes first."""
        with self._changed:
            uses = self.catalog.dataset_uses()
        listed = [
            StoredDataset(**vars(dataset), last_used=last_used, jobs=uses[dataset.id])
            for dataset, last_used in self.datasets.describe_all()
        ]
        return sorted(listed, key=lambda dataset: dataset.last_used, reverse=True)

    def delete_dataset(self, dataset_id: str) -> None:
        with self._changed:
            live = [journal.job.id for journal in self.catalog.live()]
            if dataset_id in self.catalog.datasets_of(live):
                raise errors.ConflictError("a job that has not ended uses this upload")
            self.datasets.delete(dataset_id)

    def dataset_path(self, dataset_id: str) -> Path:
        """For an id inside a request's body, where an unknown one is bad input."""
        try:
            return self.datasets.path(dataset_id)
        except errors.NotFoundError as error:
            raise InputError(str(error)) from None

    def upload_content(self, dataset_id: str) -> bytes:
        """Likewise."""
        try:
            return self.datasets.read(dataset_id)
        except errors.NotFoundError as error:
            raise InputError(str(error)) from None

    def spec_text(self, job_id: str) -> bytes:
        self.catalog.get(job_id)
        try:
            return self._store.spec_path(job_id).read_bytes()
        except FileNotFoundError:
            raise errors.NotFoundError(f"the spec of job {job_id} is gone") from None

    def result_path(self, job_id: str) -> Path:
        job = self.catalog.get(job_id)
        if job.error is not None:
            raise errors.ConflictError(f"job {job_id} failed: {job.error.message}")
        if job.status is None:
            raise errors.ConflictError(f"job {job_id} is {job.state} and has no result")
        return self._store.result_path(job_id)

    def tables(self) -> list[SiteTables]:
        assert self._backend is not None, "the manager has not been started"
        return ask_sites(self._backend, self._files.base)

    def check(self, spec: Spec, submitter: str | None) -> Report:
        """Ask the sites what they would say to a job."""
        assert self._backend is not None, "the manager has not been started"
        limits = self.settings.limits
        control = RunControl(submitter=submitter, files=self._files, limits=limits)
        return check_at_sites(spec, self._backend, control, self.stopping.is_set)

    def sweep(self) -> None:
        """Apply the retention settings."""
        for job_id in self.catalog.expired():
            with suppress(errors.NotFoundError):
                self.delete(job_id)
        with self._changed:
            in_use = self.catalog.dataset_uses()
            self.datasets.expire(time.time() - self.settings.keep_days * 86_400, in_use)

    def suspend(self) -> None:
        """Refuse new jobs, ask running ones to checkpoint, and end the event streams."""
        self.stopping.set()
        with self._changed:
            self._changed.notify_all()
        for journal in self.catalog.live():
            journal.wake_listeners()

    def close(self, grace_seconds: float = 20.0) -> None:
        """Suspend and wait. A job that takes longer resumes from its previous checkpoint."""
        self.suspend()
        deadline = time.monotonic() + grace_seconds
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))
        for journal in self.catalog.live():
            journal.flush()
        self._store.close()
        self.folder.close()

    def _active_count(self) -> int:
        """The jobs that run, or wait for their turn."""
        return len(self.catalog.live()) - len(self._waiting)

    def _resume(self, journal: Journal) -> None:
        """It has had its wait, so it goes first."""
        self._queue.appendleft((journal, None))
        self._changed.notify()

    def _queue_up(self, job: Job, submission: Submission, spec: Spec) -> Job:
        self.require_room()
        for dataset_id in submission.datasets:
            self.dataset_path(dataset_id)
            self.datasets.touch(dataset_id)
        starts_now = self._active_count() < self.settings.max_running
        # A job that must wait reads its spec again later, so the queue costs no memory.
        self._queue.append((self.catalog.add(job, submission), spec if starts_now else None))
        self._changed.notify()
        logger.info("job %s: queued", job.id)
        return job

    def _work(self, runner: Runner) -> None:
        while self._run_next(runner):
            pass

    def _run_next(self, runner: Runner) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self.stopping.is_set())
            if self.stopping.is_set():
                return False
            journal, spec = self._queue.popleft()
        outcome = None
        if not journal.job.cancel_requested:
            journal.change(state="running", started=journal.job.started or datetime.now(UTC))
            logger.info("job %s: running", journal.job.id)
            outcome = runner.attempt(journal, spec)
        if isinstance(outcome, Wait):
            with self._changed:
                if not journal.job.cancel_requested:
                    self._waiting.enter(journal, outcome)
                    return True
            outcome = None
        if outcome is not None or journal.job.cancel_requested:
            self._record_until_saved(journal, outcome)
        else:
            self._put_back(journal, runner)
        return True

    def _put_back(self, journal: Journal, runner: Runner) -> None:
        cause = "the service is stopping" if self.stopping.is_set() else "Ray is out of reach"
        journal.notify("suspended", f"{cause}; the job will go on from its last checkpoint")
        logger.info("job %s: suspended: %s", journal.job.id, cause)
        with self._changed:
            self._queue.appendleft((journal, None))
        while not self.stopping.wait(_TICK_SECONDS) and not runner.healthy():
            pass

    def _record_until_saved(self, journal: Journal, outcome: AnyResult | Failure | None) -> None:
        """A full disk must not cost a finished result, so it waits in memory for room."""
        reported = False
        while True:
            try:
                return self._record(journal, outcome)
            except errors.StorageError as error:
                if not reported:
                    logger.error("job %s: waiting to save its outcome: %s", journal.job.id, error)
                    journal.notify("storage", f"the job is done and waits to be saved: {error}")
                    reported = True
            except Exception as error:
                outcome = as_failure(journal.job.id, error)
            if self.stopping.wait(_TICK_SECONDS):
                return None

    def _record(self, journal: Journal, outcome: AnyResult | Failure | None) -> None:
        if isinstance(outcome, AnyResult):
            path = self._store.result_path(journal.job.id)
            text = outcome.model_dump_json().encode()
            self.folder.with_reserve(lambda: write_whole(path, lambda file: file.write(text)))
            state: State = "cancelled" if outcome.status == "cancelled" else "finished"
            self._end(journal, state, status=outcome.status, progress=_figures_of(outcome))
        elif outcome is None:
            self._end(journal, "cancelled")
        else:
            self._end(journal, "failed", error=outcome)

    def _end(self, journal: Journal, state: State, **details: object) -> None:
        with self._changed:
            journal.commit(state=state, ended=datetime.now(UTC), notice=None, **details)
            self.catalog.retire(journal)
            self.ended_count[state] += 1
        job = journal.job
        with suppress(OSError):
            self._store.checkpoint_path(job.id).unlink()
        logger.info("job %s: %s (%s)", job.id, state, job.error or job.status or "no result")

    def _tidy(self) -> None:
        tick = 0
        while not self.stopping.is_set():
            for journal in self.catalog.live():
                journal.flush()
            self.folder.refill_reserve()
            if tick % _TICKS_BETWEEN_SWEEPS == 0:
                try:
                    self.sweep()
                except errors.StorageError as error:
                    logger.warning("old jobs were not removed: %s", error)
            tick += 1
            self.stopping.wait(_TICK_SECONDS)


def _figures_of(result: AnyResult) -> Progress | None:
    """The last event may be about another model, such as a fold's or an earlier round's."""
    if not isinstance(result, Result):
        return None
    shared = result.model_dump(include=set(Progress.model_fields))
    return Progress(round=result.rounds, outer_iteration=result.outer_iterations, **shared)
