"""Which of a table's rows are each node's, where a table is split among nodes."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from dfal_workers.arrays import Indices
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.description.columns import DescribedColumns, read_columns
from dfal_workers.data.source import Source
from dfal_workers.data.splitting import OwnValues, partly_readable
from dfal_workers.data.tables.folder import Parts
from dfal_workers.data.tables.pieces import equal_runs
from dfal_workers.data.tables.table import Table
from dfal_workers.errors import InputError, option


def read_nodes(
    table: Table, run: list[Source], by: str | None
) -> tuple[DescribedColumns, list[Indices]]:
    """The columns, and the rows of each of the nodes that share the table. They are a fit's."""
    first = run[0]
    if not first.is_split or first.own_folder:
        columns = read_columns(table, first, by)
        return columns, [np.arange(len(columns.flow.outside))]
    joined = partly_readable(table, first)
    if first.part is None:
        own = table if joined is None else joined.narrowed(keeps=OwnValues(run))
        return _by_value(read_columns(own, first, by), run)
    index, count = first.part
    if joined is None:
        columns = read_columns(table, first, by)
        starts = _equal_starts(columns, count)[index : index + len(run) + 1]
    else:
        joined = joined.narrowed(Parts(range(index, index + len(run)), count))
        columns = read_columns(joined, first, by)
        starts = joined.part_starts if joined.height else np.zeros(len(run) + 1, dtype=np.intp)
    return columns, [np.arange(*pair) for pair in pairwise(starts.tolist())]


def _equal_starts(columns: DescribedColumns, count: int) -> Indices:
    """Of parts with equal shares of the cohort, and the end of the last."""
    outside = columns.flow.outside
    cohort = np.flatnonzero(~outside)
    starts: Indices = np.append(cohort, len(outside))[equal_runs(len(cohort), count)]
    starts[0] = 0
    return starts


def _by_value(
    columns: DescribedColumns, run: list[Source]
) -> tuple[DescribedColumns, list[Indices]]:
    sites = columns.flow.groups
    assert sites is not None
    names = list(map(label_text, sites.spellings))
    for source in run:
        if source.node not in names:
            raise InputError(f"no row belongs to node '{source.node}' any more")
    if run[0].position == 0 and (strays := np.count_nonzero(sites.codes < 0)):
        warning = f"left out {strays} rows that name no node in the column of {option('split.by')}"
        columns = replace(columns, warnings=[*columns.warnings, warning])
    return columns, [np.flatnonzero(sites.codes == names.index(one.node)) for one in run]
