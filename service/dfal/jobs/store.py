"""Jobs on disk. A file is written before the row that refers to it, and removed after."""

import json
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dfal.jobs.database import open_database
from dfal.jobs.folder import StateFolder, storage_errors
from dfal.jobs.records import Job, StoredEvent
from dfal_workers.records import Record


class Submission(Record):
    """What the service remembers about the request that made a job."""

    idempotency_key: str | None
    fingerprint: str
    datasets: Sequence[str]


class JobStore:
    def __init__(self, folder: StateFolder) -> None:
        self.folder = folder
        self._lock = threading.Lock()
        self._database = folder.with_reserve(lambda: open_database(folder.path / "jobs.sqlite"))
        self._files = folder.subfolder("jobs")

    def spec_path(self, job_id: str) -> Path:
        return self._files / f"{job_id}.spec.json"

    def result_path(self, job_id: str) -> Path:
        return self._files / f"{job_id}.result.json"

    def checkpoint_path(self, job_id: str) -> Path:
        return self._files / f"{job_id}.checkpoint.npz"

    def load(self) -> list[tuple[Job, Submission]]:
        """Every job, oldest first."""
        with self._transaction() as database:
            rows = database.execute(
                "SELECT record, idempotency_key, fingerprint, datasets FROM jobs ORDER BY position"
            ).fetchall()
        return [
            (Job.model_validate_json(record), Submission(key, fingerprint, json.loads(datasets)))
            for record, key, fingerprint, datasets in rows
        ]

    def events(self, job_id: str) -> list[StoredEvent]:
        with self._transaction() as database:
            query = "SELECT id, name, data FROM events WHERE job = ? ORDER BY id"
            return [StoredEvent(*row) for row in database.execute(query, (job_id,))]

    def insert(self, job: Job, submission: Submission, first: StoredEvent) -> None:
        with self._transaction(durable=True) as database:
            database.execute(
                "INSERT INTO jobs (id, record, idempotency_key, fingerprint, datasets) "
                "VALUES (?, ?, ?, ?, ?)",
                (
                    job.id,
                    job.model_dump_json(),
                    submission.idempotency_key,
                    submission.fingerprint,
                    json.dumps(submission.datasets),
                ),
            )
            database.execute("INSERT INTO events VALUES (?, ?, ?, ?)", (job.id, *first))

    def update(
        self, job: Job, added: Iterable[StoredEvent], dropped: Iterable[int], durable: bool
    ) -> None:
        with self._transaction(durable) as database:
            database.execute(
                "UPDATE jobs SET record = ? WHERE id = ?", (job.model_dump_json(), job.id)
            )
            database.executemany(
                "DELETE FROM events WHERE job = ? AND id = ?", [(job.id, i) for i in dropped]
            )
            database.executemany(
                "INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?)",
                [(job.id, *event) for event in added],
            )

    def count_start(self, job_id: str) -> int:
        """Note a start. Returns how many came before it since the last checkpoint."""
        with self._transaction() as database:
            row = database.execute("SELECT starts FROM jobs WHERE id = ?", (job_id,)).fetchone()
            database.execute("UPDATE jobs SET starts = starts + 1 WHERE id = ?", (job_id,))
        return int(row[0])

    def set_starts(self, job_id: str, starts: int) -> None:
        with self._transaction() as database:
            database.execute("UPDATE jobs SET starts = ? WHERE id = ?", (starts, job_id))

    def delete(self, job_id: str) -> None:
        with self._transaction(durable=True) as database:
            database.execute("DELETE FROM jobs WHERE id = ?", (job_id,))
        with storage_errors():
            for path_of in (self.spec_path, self.result_path, self.checkpoint_path):
                path_of(job_id).unlink(missing_ok=True)

    def remove_strays(self, jobs: Iterable[Job]) -> None:
        """Remove the files that a crash left without a row to refer to them."""
        wanted = set()
        for job in jobs:
            later = self.result_path if job.is_final else self.checkpoint_path
            wanted |= {self.spec_path(job.id), later(job.id)}
        with storage_errors():
            for pattern in ("*.spec.json*", "*.result.json*", "*.checkpoint.npz*"):
                for path in set(self._files.glob(pattern)) - wanted:
                    path.unlink()

    def close(self) -> None:
        with self._lock:
            self._database.close()

    @contextmanager
    def _transaction(self, durable: bool = False) -> Iterator[sqlite3.Connection]:
        """Every commit survives `kill -9`. A durable one survives a power cut too."""
        with self._lock, storage_errors():
            self._database.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with self._database:
                yield self._database
