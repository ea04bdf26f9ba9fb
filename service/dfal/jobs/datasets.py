"""Uploaded files, each stored as `datasets/<id>/<name>`. The folder's time is its last use."""

import hashlib
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Container
from datetime import UTC, datetime
from pathlib import Path

from dfal.jobs.errors import NotFoundError
from dfal.jobs.folder import StateFolder, storage_errors, sync_folder
from dfal.jobs.records import Dataset
from dfal.spec import Spec

_ID = re.compile("[0-9a-f]{32}")
_NAME_BYTES = 200


def datasets_in(spec: Spec) -> list[str]:
    sections = [spec.data, spec.graph, *(node.data for node in spec.nodes)]
    return sorted({s.dataset for s in sections if s is not None and s.dataset is not None})


def safe_name(name: str) -> str:
    """The last part of a client's file name. A long one keeps its end, which tells the format."""
    printable = "".join(filter(str.isprintable, re.split(r"[/\\]", name)[-1]))
    return printable.encode()[-_NAME_BYTES:].decode(errors="ignore").strip(". ") or "upload"


class Upload:
    """A file on its way in. No job can see it until `DatasetStore.keep`."""

    def __init__(self, state: StateFolder, incoming: Path) -> None:
        self._state = state
        self._digest = hashlib.sha256()
        self.size = 0
        with storage_errors():
            self.folder = Path(tempfile.mkdtemp(dir=incoming))
            self._file = (self.folder / ".partial").open("wb", buffering=0)

    def write(self, chunk: bytes) -> None:
        self._state.require_room(len(chunk))
        rest = memoryview(chunk)
        with storage_errors():
            while rest:
                rest = rest[self._file.write(rest) :]
        self._digest.update(chunk)
        self.size += len(chunk)

    def finish(self, name: str) -> Dataset:
        """Give the file its name, which a form may state after the content."""
        name = safe_name(name)
        with storage_errors():
            os.fsync(self._file.fileno())
            self._file.close()
            (self.folder / ".partial").rename(self.folder / name)
            sync_folder(self.folder)
        identity = hashlib.sha256(self._digest.digest() + name.encode())
        return Dataset(id=identity.hexdigest()[:32], name=name, bytes=self.size)

    def discard(self) -> None:
        self._file.close()
        shutil.rmtree(self.folder, ignore_errors=True)


class DatasetStore:
    def __init__(self, state: StateFolder) -> None:
        self._state = state
        self._stored = state.subfolder("datasets")
        self._incoming = state.subfolder("datasets/.incoming")
        self._lock = threading.RLock()
        for unfinished in self._incoming.iterdir():
            shutil.rmtree(unfinished, ignore_errors=True)

    def begin(self, expected_bytes: int = 0) -> Upload:
        self._state.require_room(expected_bytes)
        return Upload(self._state, self._incoming)

    def keep(self, upload: Upload, name: str) -> Dataset:
        dataset = upload.finish(name)
        with self._lock, storage_errors():
            if (self._stored / dataset.id).exists():
                self.touch(dataset.id)
            else:
                upload.folder.rename(self._stored / dataset.id)
                sync_folder(self._stored)
        return dataset

    def path(self, dataset_id: str) -> Path:
        if _ID.fullmatch(dataset_id):
            for file in (self._stored / dataset_id).glob("*"):
                return file
        raise NotFoundError(f"there is no upload '{dataset_id[:64]}'")

    def read(self, dataset_id: str) -> bytes:
        with self._lock, storage_errors():
            file = self.path(dataset_id).open("rb")
        with file:
            return file.read()

    def describe_all(self) -> list[tuple[Dataset, datetime]]:
        """Each with the time of its last use."""
        with self._lock:
            return [
                (
                    Dataset(id=file.parent.name, name=file.name, bytes=file.stat().st_size),
                    datetime.fromtimestamp(file.parent.stat().st_mtime, UTC),
                )
                for file in map(self.path, self._ids())
            ]

    def touch(self, dataset_id: str) -> None:
        with self._lock, storage_errors():
            os.utime(self.path(dataset_id).parent)

    def delete(self, dataset_id: str) -> None:
        with self._lock, storage_errors():
            # Moved first, so that a crash cannot leave an upload without its file.
            leaving = self._incoming / dataset_id
            self.path(dataset_id).parent.rename(leaving)
            shutil.rmtree(leaving)

    def expire(self, unused_since: float, in_use: Container[str]) -> None:
        with self._lock, storage_errors():
            for dataset_id in self._ids():
                stale = (self._stored / dataset_id).stat().st_mtime < unused_since
                if stale and dataset_id not in in_use:
                    self.delete(dataset_id)

    def _ids(self) -> list[str]:
        return sorted(filter(_ID.fullmatch, os.listdir(self._stored)))
