"""Choosing a reader by a file's content. Each reader's library is imported only when needed."""

import zipfile
import zlib
from typing import IO

from dfal_workers.data.files import open_source, peek
from dfal_workers.data.inline import inline_table
from dfal_workers.data.libsvm import is_libsvm, read_libsvm
from dfal_workers.data.npz import read_npz
from dfal_workers.data.source import Source
from dfal_workers.data.table import Table
from dfal_workers.data.text import decode
from dfal_workers.errors import InputError


def read_table(source: Source, data_root: str | None) -> Table:
    if source.X is not None:
        return inline_table(source.X, source.y, source.w, source)
    with open_source(source, data_root) as stream:
        start = peek(stream)
        if start.startswith(b"PK\x03\x04"):
            return _read_archive(stream, source)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("the workbook is an old .xls or has a password; save it as plain xlsx")
        if start.startswith(b"PAR1") and not start[4:].decode("latin-1").isprintable():
            from dfal_workers.data.parquet import read_parquet

            return read_parquet(stream, source)
        text = decode(stream.read(), source.options.encoding)
    if source.options.separator is None and is_libsvm(text.utf8):
        return read_libsvm(text.utf8, source)
    from dfal_workers.data.delimited import read_delimited

    return read_delimited(text, source)


def _read_archive(stream: IO[bytes], source: Source) -> Table:
    try:
        with zipfile.ZipFile(stream) as archive:
            source.check_size(sum(member.file_size for member in archive.infolist()))
            if any(name.endswith(".npy") for name in archive.namelist()):
                return read_npz(archive, source)
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError("the archive is neither npz nor xlsx; unpack it, or save as xlsx")
            from dfal_workers.data.workbook import check_extent, read_workbook

            check_extent(archive, source)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise InputError("the archive is damaged, cut short or encrypted") from None
    stream.seek(0)
    return read_workbook(stream, source)
