"""The state folder: one owner, whole files or none, and room kept for a full disk."""

import fcntl
import logging
import os
import shutil
import sqlite3
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from dfal.jobs.errors import StorageError

T = TypeVar("T")

logger = logging.getLogger("dfal.jobs")

MIN_FREE_BYTES = 64 * 2**20
_RESERVE_BYTES = 4 * 2**20
_DATABASE = "jobs.sqlite"
_CONTENTS = (_DATABASE, f"{_DATABASE}-wal", "jobs", "datasets", "lock", "reserve")


@contextmanager
def storage_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"the state folder cannot be used: {error.strerror}") from error
    except sqlite3.DatabaseError as error:
        raise StorageError(f"the state folder cannot be used: {error}") from error


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _open_private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def write_whole(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """Replace a file, so that a crash or a full disk leaves either the old or the new one."""
    partial = path.with_name(path.name + ".partial")
    with storage_errors():
        try:
            with open(partial, "wb", opener=_open_private) as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        sync_folder(path.parent)


def _close_to_others(path: Path) -> None:
    if (mode := path.stat().st_mode) & 0o077:
        path.chmod(mode & 0o700)


class StateFolder:
    def __init__(self, path: Path, min_free_bytes: int = MIN_FREE_BYTES) -> None:
        self.path = path.resolve()
        self._min_free_bytes = min_free_bytes
        self._reserve = self.path / "reserve"
        with storage_errors():
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (self.path / "lock").open("ab")
        try:
            # The kernel drops this lock when the process dies, however it dies.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self._lock.close()
            raise StorageError(f"another service is using the state folder {path}") from None
        try:
            self._make_private()
        except OSError as error:
            logger.warning("others may be able to read the state folder %s: %s", path, error)

    def _make_private(self) -> None:
        """Also a folder that an earlier release, an operator or a volume's driver made."""
        names = {entry.name for entry in self.path.iterdir()}
        shared = self.path.stat().st_mode & stat.S_ISVTX or names - {*_CONTENTS, "lost+found"}
        if not shared:
            with suppress(PermissionError):  # The top of a volume may belong to root.
                _close_to_others(self.path)
        # Where the folder stays open, its contents do not. SQLite's log takes this file's mode.
        if _DATABASE not in names:
            (self.path / _DATABASE).touch(mode=0o600)
        for name in names.intersection(_CONTENTS):
            _close_to_others(self.path / name)

    def subfolder(self, name: str) -> Path:
        folder = self.path / name
        with storage_errors():
            folder.mkdir(mode=0o700, exist_ok=True)
        return folder

    def free_bytes(self) -> int:
        with storage_errors():
            return shutil.disk_usage(self.path).free

    def require_room(self, size: int = 0) -> None:
        """Refuse new work early, so that accepted jobs can still save their results."""
        if self.free_bytes() - size < self._min_free_bytes:
            raise StorageError(
                "the state folder's disk is full: delete jobs or uploads, or give it more space"
            )

    def with_reserve(self, write: Callable[[], T]) -> T:
        """For writes that end or delete a job: on failure, free the reserve and try again."""
        try:
            return write()
        except StorageError:
            with storage_errors():
                self._reserve.unlink(missing_ok=True)
            return write()

    def refill_reserve(self) -> None:
        with suppress(StorageError):
            if not self._reserve.exists():
                self.require_room(_RESERVE_BYTES)
                # Random, so that a compressing file system sets the space aside too.
                write_whole(self._reserve, lambda file: file.write(os.urandom(_RESERVE_BYTES)))

    def close(self) -> None:
        self._lock.close()
