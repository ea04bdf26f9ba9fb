"""Opening a file without leaving the data root, and unpacking it within a limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from dfal_workers.data.source import Source
from dfal_workers.errors import InputError, option

POLICY_FILE = "dfal-policy.yaml"
DATA_SUFFIXES = frozenset(
    [
        "csv",
        "tsv",
        "tab",
        "psv",
        "txt",
        "dat",
        "data",
        "svm",
        "libsvm",
        "svmlight",
        "npz",
        "parquet",
        "pq",
        "xlsx",
        "xlsm",
    ]
)
_GRAPH_SUFFIXES = frozenset({"graphml", "gml", "edges", "edgelist"})
_CHUNK = 2**20
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def open_file(path: str, base: str | Path, confined: bool) -> IO[bytes]:
    """Open a regular file. If `confined`, neither `..` nor a link may lead out of `base`."""
    if re.match(r"[a-z][a-z0-9+]+://", path):
        raise InputError("nothing is fetched from a URL; give the path of a file")
    try:
        if confined:
            descriptor = _open_beneath(Path(os.path.realpath(base)), path)
        else:
            # Without O_NONBLOCK, opening a named pipe would wait for ever.
            descriptor = os.open(Path(base, os.path.expanduser(path)), os.O_RDONLY | os.O_NONBLOCK)
    except OSError as error:
        raise InputError(f"cannot open the file: {error.strerror}") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("the path holds a character that no file name can have") from None
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise InputError("the path is not a regular file")
    return os.fdopen(descriptor, "rb")


def data_suffix(path: Path) -> str:
    """In lower case, and before any suffix of compression."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix.removeprefix(".")


def _open_beneath(root: Path, path: str) -> int:
    real = Path(os.path.realpath(root / path))
    if not real.is_relative_to(root):
        raise InputError("the path is outside the data root")
    for route in (Path(os.path.relpath(root / path, root)), real.relative_to(root)):
        hidden = any(step.startswith(".") and step != ".." for step in route.parts)
        if hidden and data_suffix(route) not in DATA_SUFFIXES | _GRAPH_SUFFIXES:
            raise InputError(
                "a path through a hidden name must end in a data file's extension, such as .csv"
            )
    # Also where a site's folder lies inside a larger root.
    for folder in real.relative_to(root).parents:
        if os.path.lexists(root / folder / POLICY_FILE):
            raise InputError(
                "refused by the site's policy, rule 'tables': jobs cannot open a path in its folder"
            )
    # Walk down without following links, in case one appears after the check above.
    descriptor = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
    for step in real.relative_to(root).parts:
        parent = descriptor
        try:
            descriptor = os.open(step, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
        finally:
            os.close(parent)
    return descriptor


def open_source(source: Source, data_root: str | None) -> IO[bytes]:
    """The source's bytes, decompressed if need be, as a seekable stream."""
    if source.table is not None:
        raise InputError(
            f"this host's data root has no {POLICY_FILE}, and so no tables; "
            f"give the node its site's {option('placement')}, or give a {option('path')}"
        )
    if source.content is not None:
        stream: IO[bytes] = io.BytesIO(source.content)
    else:
        assert source.path is not None
        confined = source.confined or bool(data_root)
        stream = open_file(source.path, data_root or source.base, confined)
    try:
        source.check_size(stream.seek(0, os.SEEK_END))
    except InputError:
        stream.close()
        raise
    start = peek(stream)
    for magic, opener in _COMPRESSIONS.items():
        if re.match(magic, start):
            with stream:
                return _decompress(opener(stream), source)
    return stream


def peek(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    start = stream.read(8)
    stream.seek(0)
    return start


def _decompress(packed: IO[bytes], source: Source) -> IO[bytes]:
    try:
        # Measure first, so that a file past the limit is refused before its memory is spent.
        size = 0
        while chunk := packed.read(_CHUNK):
            size += len(chunk)
            source.check_size(size)
        packed.seek(0)
        return io.BytesIO(packed.read(size))
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError("the compressed file is damaged or cut short") from None
