"""Opening a host's nodes, some of which may be parts of one table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from dfal_workers.arrays import Indices, Mask
from dfal_workers.data.cells.labels import label_key, label_text
from dfal_workers.data.design.rows import Rows
from dfal_workers.data.formats.opening import read_table
from dfal_workers.data.reading import read_rows
from dfal_workers.data.site import Site
from dfal_workers.data.source import Source
from dfal_workers.data.tables.folder import Parts
from dfal_workers.data.tables.pieces import equal_runs
from dfal_workers.data.tables.table import Table
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal_workers.data.tables.joined import JoinedTable


def open_sites(sources: Sequence[Source], data_root: str | None = None) -> list[Site]:
    """A table that is split among them is read once. Of a large one, only their rows are kept."""
    sites: list[Site] = []
    for run in sharing_a_table(sources):
        if run[0].is_empty:
            sites.append(Site(run[0], None))
            continue
        with run[0].named_in_errors():
            sites += map(Site, run, _rows_of(run, read_table(run[0], data_root)))
    return sites


def part_names(source: Source, data_root: str | None = None) -> list[str]:
    """The distinct values of the `split.by` column, in ascending order."""
    assert source.options.split_by is not None
    with source.named_in_errors():
        table = read_table(source, data_root)
        column = table.names.require(source.options.split_by, "split.by")
        names = list(map(label_text, table.labels(column, source.options, "sites").spellings))
        if not names:
            raise InputError(f"column '{source.options.split_by}' has no values to split by")
        return names


def sharing_a_table(sources: Sequence[Source]) -> list[list[Source]]:
    runs: list[list[Source]] = []
    for source in sources:
        last = runs[-1][-1] if runs else None
        if last and source.shares_table_with(last) and source.position == last.position + 1:
            runs[-1].append(source)
        else:
            runs.append([source])
    return runs


def _rows_of(run: list[Source], table: Table) -> list[Rows]:
    first = run[0]
    if first.part is None and (first.options.split_by is None or first.own_folder):
        return [read_rows(table, first)]
    if (joined := partly_readable(table, first)) is not None:
        return _reported_once(list(_large_parts(run, joined)), True)
    whole = read_rows(table, first)
    if first.part is None:
        return _reported_once([_by_value(whole, one) for one in run], first.position == 0)
    bounds = equal_runs(len(whole.weights), first.part[1])[first.part[0] :][: len(run) + 1]
    parts = [whole.take(slice(*pair)) for pair in pairwise(bounds)]
    if whole.flow is not None:
        # A row that was left out counts for the part of the last row above it that was kept.
        height = len(whole.flow.outside)
        kept = np.arange(height) if whole.kept is None else np.flatnonzero(whole.kept)
        starts = np.append(kept, height)[bounds]
        starts[0] *= first.part[0] > 0
        parts = _with_own_flows(parts, starts)
    return _reported_once(parts, not first.part[0])


def _with_own_flows(parts: list[Rows], starts: Indices) -> list[Rows]:
    """`starts` bound the parts among all the rows that were read."""
    return [
        replace(rows, flow=rows.flow and rows.flow.take(slice(*pair)))
        for rows, pair in zip(parts, pairwise(starts.tolist()), strict=True)
    ]


def partly_readable(table: Table, source: Source) -> JoinedTable | None:
    """The table, if a host can read just its own rows of it."""
    if source.path is None or table.y is not None:
        return None
    from dfal_workers.data.tables.joined import JoinedTable

    if isinstance(table, JoinedTable) and (source.part is None or table.is_divisible):
        return table
    return None


def _large_parts(run: list[Source], table: JoinedTable) -> Iterator[Rows]:
    first = run[0]
    if first.part is None:
        rows = read_rows(table.narrowed(keeps=OwnValues(run)), first)
        yield from (_by_value(rows, one) for one in run)
        return
    index, count = first.part
    table = table.narrowed(Parts(range(index, index + len(run)), count))
    rows = read_rows(table, first)
    starts = table.part_starts if table.height else np.zeros(len(run) + 1, dtype=np.intp)
    bounds = starts if rows.kept is None else np.append(0, rows.kept.cumsum())[starts]
    parts = [rows.take(slice(*pair)) for pair in pairwise(bounds.tolist())]
    yield from _with_own_flows(parts, starts)


class OwnValues:
    """Rows that name none of the nodes go to the first, which refuses or drops them."""

    def __init__(self, run: list[Source]) -> None:
        self._options = run[0].options
        self._takes_missing = run[0].position == 0
        self._keys = {label_key(one.node, self._options.match_case) for one in run}

    def __call__(self, piece: Table) -> Mask:
        column = piece.names.require(self._options.split_by or "", "split.by")
        labels = piece.labels(column, self._options, "sites")
        own = [*(key in self._keys for key in labels.keys), self._takes_missing]
        return np.array(own, dtype=np.bool_)[labels.codes]


def _by_value(rows: Rows, source: Source) -> Rows:
    assert rows.groups is not None
    names = list(map(label_text, rows.groups.spellings))
    if source.node not in names:
        raise InputError(f"no row belongs to node '{source.node}' any more")
    code = names.index(source.node)
    own = rows.groups.codes == code
    if rows.flow is not None and rows.flow.groups is not None:
        rows = replace(rows, flow=rows.flow.take(rows.flow.groups.codes == code))
    return rows if own.all() else rows.take(own)


def _reported_once(parts: list[Rows], by_the_first: bool) -> list[Rows]:
    """What concerns all the rows that were read."""
    quiet = [replace(rows, dropped=0, warnings=[]) for rows in parts]
    return [parts[0], *quiet[1:]] if by_the_first else quiet
