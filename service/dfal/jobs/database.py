"""The SQLite file. Its `user_version` is the format of the whole state folder."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path

from dfal.jobs.errors import StorageError
from dfal.jobs.folder import storage_errors

# Entry n takes a folder from format n to n + 1. Append only: released entries never change.
MIGRATIONS = (
    """
    CREATE TABLE jobs (
        position INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        record TEXT NOT NULL,
        idempotency_key TEXT UNIQUE,
        fingerprint TEXT NOT NULL,
        datasets TEXT NOT NULL,
        starts INTEGER NOT NULL DEFAULT 0
    );
    CREATE TABLE events (
        job TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
        id INTEGER NOT NULL,
        name TEXT NOT NULL,
        data TEXT NOT NULL,
        PRIMARY KEY (job, id)
    ) WITHOUT ROWID;
    """,
)


def open_database(path: Path, migrations: Sequence[str] = MIGRATIONS) -> sqlite3.Connection:
    with storage_errors():
        connection = sqlite3.connect(path, check_same_thread=False)
        try:
            _prepare(connection, migrations)
        except BaseException:
            connection.close()
            raise
    return connection


def _prepare(connection: sqlite3.Connection, migrations: Sequence[str]) -> None:
    # With one owner the log needs no shared memory, which network volumes lack.
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    (found,) = connection.execute("PRAGMA user_version").fetchone()
    if found > len(migrations):
        raise StorageError(
            f"the state folder has format {found}, and this release reads up to "
            f"{len(migrations)}: upgrade dfal or choose another folder"
        )
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA foreign_keys = ON")
    for version, script in enumerate(migrations[found:], start=found + 1):
        connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {version}; COMMIT;")
