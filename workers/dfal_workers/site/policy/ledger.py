"""What a site remembers between jobs: requests for approval, and the jobs that it has counted.

It is one SQLite file beside the audit log, which all the site's hosts and its owner share.
"""

import json
import os
import secrets
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

FORMAT = 1
MOST_WAITING = 1000
MOST_WAITING_EACH = 100
"""For one user."""
_DAY = 86_400
_KEPT_SECONDS = 30 * _DAY
"""How long a decision holds, and a counted job is known again."""
_LOCK_SECONDS = 20.0
_TABLES = (
    """CREATE TABLE requests (
        id TEXT PRIMARY KEY, digest TEXT UNIQUE, state TEXT, job TEXT, who TEXT, covers TEXT,
        lines TEXT, reasons TEXT, policy TEXT, note TEXT, filed REAL, expires REAL)""",
    """CREATE TABLE counted (
        digest TEXT PRIMARY KEY, who TEXT, name TEXT, day INTEGER, expires REAL)""",
)

State = Literal["waiting", "approved", "denied"]


class LedgerError(OSError):
    """Its text is for the site's owner."""


class Entry(NamedTuple):
    """A request for approval."""

    id: str
    state: State
    job: str
    who: str | None
    covers: list[str]
    """The digests of its nodes' uses of tables."""
    lines: list[str]
    reasons: list[str]
    policy: str
    """The digest of the policy under which it last had to wait."""
    note: str
    """From the owner, for the job's user."""
    filed: float


_JSON_FIELDS = ("job", "who", "covers", "lines", "reasons", "note")
"""SQLite takes no text with lone surrogates, which a job's may hold."""


def ledger_beside(audit_log: Path) -> Path:
    return audit_log.parent / f"{audit_log.stem}.ledger.sqlite"


@contextmanager
def open_ledger(file: Path) -> Iterator["SiteLedger"]:
    """Nobody else can use it meanwhile. After an error, nothing has changed."""
    try:
        # Only a new file is opened here, as closing one drops the locks of this process on it.
        with suppress(FileExistsError):
            os.close(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        with closing(sqlite3.connect(file, _LOCK_SECONDS, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            _prepare(database)
            yield SiteLedger(database)
            database.execute("COMMIT")
    except (OSError, sqlite3.Error, json.JSONDecodeError) as error:
        raise LedgerError(f"the ledger {file} cannot be used: {error}") from None


def _prepare(database: sqlite3.Connection) -> None:
    (found,) = database.execute("PRAGMA user_version").fetchone()
    if found > FORMAT:
        raise OSError(f"it has format {found}, and this release reads {FORMAT}; upgrade dfal")
    if found == 0:
        for statement in (*_TABLES, f"PRAGMA user_version = {FORMAT}"):
            database.execute(statement)
    for table in ("requests", "counted"):
        database.execute(f"DELETE FROM {table} WHERE expires < ?", (time.time(),))


class SiteLedger:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._now = time.time()

    def find(self, request_id: str) -> Entry | None:
        return next(iter(self._select("id", request_id)), None) if request_id.isascii() else None

    def find_digest(self, digest: str) -> Entry | None:
        return next(iter(self._select("digest", digest)), None)

    def of_job(self, job_id: str) -> list[Entry]:
        return self._select("job", json.dumps(job_id))

    def waiting(self) -> list[Entry]:
        """Oldest first."""
        return self._select("state", "waiting")

    def has_room(self, who: str | None) -> bool:
        query = "SELECT count(*), total(who = ?) FROM requests WHERE state = 'waiting'"
        total, own = self._database.execute(query, (json.dumps(who),)).fetchone()
        return bool(total < MOST_WAITING and own < MOST_WAITING_EACH)

    def file(
        self, digest: str, job: str, who: str | None, covers: Sequence[str], lines: Sequence[str]
    ) -> str:
        """Gives the new request's id, in which a job has no say."""
        request_id = secrets.token_hex(5)
        texts = map(json.dumps, (job, who, covers, lines))
        self._database.execute(
            "INSERT INTO requests VALUES (?, ?, 'waiting', ?, ?, ?, ?, '[]', '', '\"\"', ?, ?)",
            (request_id, digest, *texts, self._now, self._now + _DAY),
        )
        return request_id

    def keep_waiting(self, request_id: str, reasons: Sequence[str], policy: str) -> None:
        """A request lapses a day after its job last asked, as when that was cancelled."""
        self._database.execute(
            "UPDATE requests SET reasons = ?, policy = ?, expires = ? WHERE id = ?",
            (json.dumps(reasons), policy, self._now + _DAY, request_id),
        )

    def decide(self, request_id: str, state: State, note: str) -> None:
        self._database.execute(
            "UPDATE requests SET state = ?, note = ?, expires = ? WHERE id = ?",
            (state, json.dumps(note), self._now + _KEPT_SECONDS, request_id),
        )

    def is_counted(self, digest: str) -> bool:
        query = "SELECT 1 FROM counted WHERE digest = ?"
        return self._database.execute(query, (digest,)).fetchone() is not None

    def jobs_today(self, who: str | None, table: str) -> int:
        """Since midnight UTC."""
        query = "SELECT count(*) FROM counted WHERE who = ? AND name = ? AND day = ?"
        key = json.dumps(who), json.dumps(table), self._now // _DAY
        return int(self._database.execute(query, key).fetchone()[0])

    def count(self, digest: str, who: str | None, table: str) -> None:
        key = json.dumps(who), json.dumps(table), self._now // _DAY
        self._database.execute(
            "INSERT OR IGNORE INTO counted VALUES (?, ?, ?, ?, ?)",
            (digest, *key, self._now + _KEPT_SECONDS),
        )

    def _select(self, column: str, value: str) -> list[Entry]:
        query = f"SELECT {', '.join(Entry._fields)} FROM requests WHERE {column} = ? ORDER BY filed"
        rows = map(Entry._make, self._database.execute(query, (value,)))
        return [
            row._replace(**{name: json.loads(getattr(row, name)) for name in _JSON_FIELDS})
            for row in rows
        ]
