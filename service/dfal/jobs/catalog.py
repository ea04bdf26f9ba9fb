"""Every job that the service remembers. Reads come from memory and take no lock."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from dfal.jobs.errors import ConflictError, NotFoundError
from dfal.jobs.journal import Journal, state_event
from dfal.jobs.records import Job
from dfal.jobs.settings import JobSettings
from dfal.jobs.store import JobStore, Submission
from dfal_workers.errors import InputError


class Catalog:
    """Callers of `add`, `retire` and `delete` take turns."""

    def __init__(self, store: JobStore, settings: JobSettings) -> None:
        self._store = store
        self._settings = settings
        self._jobs: dict[str, Job] = {}
        self._live: dict[str, Journal] = {}
        self._submissions: dict[str, Submission] = {}
        self._by_key: dict[str, tuple[str, str]] = {}
        for job, submission in store.load():
            self._remember(job, submission)
            if not job.is_final:
                self._live[job.id] = self.journal(job.id)
                self._live[job.id].skip_unsaved_ids()
        store.remove_strays(self._jobs.values())

    def get(self, job_id: str) -> Job:
        journal = self._live.get(job_id)
        job = journal.job if journal else self._jobs.get(job_id)
        if job is None:
            raise NotFoundError(f"there is no job '{job_id[:64]}'")
        return job

    def newest_first(self) -> list[Job]:
        live = self._live.copy()
        jobs = list(self._jobs.values())
        return [live[job.id].job if job.id in live else job for job in reversed(jobs)]

    def live(self) -> list[Journal]:
        """The jobs that have not ended, oldest first."""
        return list(self._live.values())

    def journal(self, job_id: str) -> Journal:
        """For a job that has ended, this reads the disk."""
        return self._live.get(job_id) or Journal(
            self._store, self.get(job_id), self._store.events(job_id), self._settings.max_events
        )

    def knows_key(self, key: str | None) -> bool:
        return key in self._by_key

    def repeat_of(self, submission: Submission) -> Job | None:
        known = self._by_key.get(submission.idempotency_key or "")
        if known is None:
            return None
        job_id, fingerprint = known
        if fingerprint != submission.fingerprint:
            raise InputError(f"this Idempotency-Key belongs to job {job_id}, with another spec")
        return self.get(job_id)

    def datasets_of(self, job_ids: Iterable[str]) -> set[str]:
        return {dataset for job_id in job_ids for dataset in self._submissions[job_id].datasets}

    def dataset_uses(self) -> Counter[str]:
        return Counter(each for job in self._submissions.values() for each in job.datasets)

    def add(self, job: Job, submission: Submission) -> Journal:
        first = state_event(1, job)
        self._store.insert(job, submission, first)
        journal = self._live[job.id] = Journal(self._store, job, [first], self._settings.max_events)
        self._remember(job, submission)
        return journal

    def retire(self, journal: Journal) -> None:
        """Let go of the events of a job that has ended."""
        self._jobs[journal.job.id] = journal.job
        del self._live[journal.job.id]

    def delete(self, job_id: str) -> None:
        job = self.get(job_id)
        if not job.is_final:
            raise ConflictError(f"job {job_id} is {job.state}: cancel it first")
        self._store.folder.with_reserve(lambda: self._store.delete(job_id))
        self._by_key.pop(self._submissions.pop(job_id).idempotency_key or "", None)
        del self._jobs[job_id]

    def expired(self) -> list[str]:
        """The jobs that ended too long ago, or that later ones have crowded out."""
        now = datetime.now(UTC)
        ended = sorted((job.ended, job.id) for job in list(self._jobs.values()) if job.ended)
        surplus = len(ended) - self._settings.keep_jobs
        return [
            job_id
            for position, (when, job_id) in enumerate(ended)
            if position < surplus or (now - when) / timedelta(days=1) > self._settings.keep_days
        ]

    def _remember(self, job: Job, submission: Submission) -> None:
        self._jobs[job.id] = job
        self._submissions[job.id] = submission
        if submission.idempotency_key:
            self._by_key[submission.idempotency_key] = (job.id, submission.fingerprint)
