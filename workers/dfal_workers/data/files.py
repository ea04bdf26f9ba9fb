"""Opening a source's files without leaving the data root."""

from pathlib import Path
from typing import IO

from dfal_workers.data.source import Source
from dfal_workers.data.storage import locate
from dfal_workers.data.storage.base import POLICY_FILE, Store, Stored
from dfal_workers.data.storage.listing import find_files
from dfal_workers.errors import InputError, option


def open_file(path: str, base: str | Path, confined: bool) -> IO[bytes]:
    """One regular file. If `confined`, it must lie under `base`."""
    store, key = locate(path, base, confined)
    if (file := store.find(key)) is None:
        raise InputError("cannot open the file: there is no regular file of that name")
    return store.open(file)


def store_of(source: Source, data_root: str | None) -> tuple[Store, str]:
    if source.path is None:
        raise InputError(
            f"this host's data root has no {POLICY_FILE}, and so no tables; "
            f"give the node its site's {option('placement')}, or give a {option('path')}"
        )
    return locate(source.path, data_root or source.base, source.confined or bool(data_root))


def list_files(source: Source, data_root: str | None = None) -> tuple[Stored, ...]:
    """All that its path means. None of them is opened."""
    with source.named_in_errors():
        return find_files(*store_of(source, data_root))
