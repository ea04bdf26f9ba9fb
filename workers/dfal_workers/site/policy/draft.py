"""A first policy for a folder of files, which its owner then reads and corrects."""

import json
from collections.abc import Iterator
from pathlib import Path

from dfal_workers.data.source import Options
from dfal_workers.data.storage.base import DATA_SUFFIXES, data_suffix
from dfal_workers.data.tables.identifiers import why_an_identifier
from dfal_workers.errors import InputError
from dfal_workers.model.losses import LOSSES
from dfal_workers.site.policy.rules import Policy, TableEntry
from dfal_workers.site.policy.tables import may_lack_header, read_whole

_HEADING = """\
# A draft. Jobs can use every column that is listed under `allow`, so read each list.
# Likely identifiers are left out, but that is only a guess."""


def draft_policy(folder: Path) -> str:
    defaults = Policy(steering="approve", max_jobs_per_day=100)
    names = set[str]()
    lines = [_HEADING, f"audit: {defaults.audit}"]
    lines += [f"{key}: {value}" for key, value in defaults.limits().items()]
    lines.append(_about_losses())
    files = [file.relative_to(folder) for file in sorted(folder.rglob("*")) if file.is_file()]
    tables: list[str] = []
    for file in files:
        if data_suffix(file) in DATA_SUFFIXES and not any(p.startswith(".") for p in file.parts):
            short = file.with_name(file.name.partition(".")[0]).as_posix()
            names.add(name := file.as_posix() if short in names else short)
            tables += _entry(name, file.as_posix(), folder, defaults)
    if not tables:
        raise InputError(f"{folder} holds no data file, such as CSV, xlsx or Parquet")
    return "\n".join([*lines, "tables:", *tables, ""])


def _about_losses() -> str:
    others = [name for name, loss in LOSSES.items() if loss.likelihood]
    return (
        "# A robust or quantile fit passes through single rows, which a dishonest service could\n"
        "# read. The next line, without its #, shuts those out.\n"
        f"# losses: [{', '.join(others)}]"
    )


def _entry(name: str, path: str, folder: Path, defaults: Policy) -> Iterator[str]:
    try:
        table = read_whole(TableEntry(path=path), str(folder))
        table.keep_in_memory()
        if may_lack_header(table):
            raise InputError("it may have no header, so name its columns under 'columns'")
    except InputError as error:
        yield f"  # Left out: {_quoted(path)}, because {' '.join(str(error).split())}"
        return
    yield f"  {_quoted(name)}:"
    yield f"    path: {_quoted(path)}"
    if table.y is not None:
        return
    reasons = [
        why_an_identifier(table, column, Options(), defaults.max_levels)
        for column in range(len(table.names))
    ]
    yield "    allow: []" if all(reasons) else "    allow:"
    for column, reason in zip(map(_quoted, table.names), reasons, strict=True):
        yield (
            f"      # - {column}  # likely an identifier: {reason}"
            if reason
            else f"      - {column}"
        )


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())
