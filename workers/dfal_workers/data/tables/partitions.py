"""Columns that stand in the names of folders, as in `visits/drug=1/part-0.parquet`."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import PurePath
from urllib.parse import unquote

from dfal_workers.data.names import Names, fold
from dfal_workers.data.source import Source
from dfal_workers.data.storage.base import DATA_SUFFIXES, Stored, data_suffix
from dfal_workers.data.tables.row_names import is_named
from dfal_workers.errors import option

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_NODE_WORDS = frozenset(
    re.split(
        " ",
        "site node hospital clinic center centre institution facility practice location branch "
        "client tenant source part partition shard chunk batch",
    )
)
_NUMBER_OR_FLAG = re.compile(r"[-+]?[\d.]+|true|false", re.IGNORECASE)


def partition_values(file: Stored) -> dict[str, str]:
    """What the folders below the path say of all the file's rows."""
    return _values(file.name.split("/")[:-1])


def asked_of_path(source: Source) -> dict[str, str]:
    """Folders in the path itself give a column only if the options name it."""
    values = _path_values(source)
    return {column: text for column, text in values.items() if is_named(column, source.options)}


def with_lost_partitions(sources: Sequence[Source]) -> list[Source]:
    """Tells one node of the columns that vary among the nodes' paths, and would go unnoticed."""
    readers = [source for source in sources if not source.is_empty]
    if len(readers) < 2 or readers[0].options.features is not None or readers[0].options.formula:
        return list(sources)
    first = readers[0]
    paths = [_path_values(source) for source in readers]
    lost = tuple(
        column
        for column in paths[0]
        if all(column in path for path in paths)
        and not is_named(column, first.options)
        and _is_a_variable(column, [path[column] for path in paths])
    )
    return [replace(one, lost_partitions=lost) if one is first else one for one in sources]


def lost_partition_warnings(source: Source, present: Names) -> list[str]:
    return [
        f"the nodes lie in different folders '{column}=…', but '{column}' is not in the model; "
        f"to fit it, list it under {option('categorical')}, or with the other columns under "
        f"{option('features')}; if it is not wanted, list it under {option('exclude')}"
        for column in source.lost_partitions
        if present.find(column) is None
    ]


def _is_a_variable(column: str, values: list[str]) -> bool:
    """And not a constant, or just the nodes' names."""
    count = len(set(values))
    if count < len(values):
        return count > 1
    words = re.findall(r"[^\W\d_]+", fold(column))
    if any(word.removesuffix("id").removesuffix("name") in _NODE_WORDS for word in words):
        return False
    return count == 2 or all(_NUMBER_OR_FLAG.fullmatch(value) for value in values)


def _path_values(source: Source) -> dict[str, str]:
    path = PurePath(os.path.normpath(source.path or ""))
    folders = path.parent.parts if data_suffix(path) in DATA_SUFFIXES else path.parts
    return _values(step for step in folders if not re.search(r"[*?[]", step))


def _values(folders: Iterable[str]) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in folders)
    return {
        unquote(column): "" if value == _NO_VALUE else unquote(value)
        for column, equals, value in pairs
        if column and equals
    }
