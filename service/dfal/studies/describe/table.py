"""From the sites' sums to a first table, with a warning for each kind of figure that it lacks."""

import numpy as np

from dfal.driver.network import Network
from dfal.driver.session import finite
from dfal.result.description import CategoricalColumn, FirstTable, NumericColumn, RowSummary
from dfal.studies.describe import pooling
from dfal.studies.describe.agreement import AgreedColumns
from dfal.studies.describe.differences import standardized_differences
from dfal_workers.arrays import Array
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.names import some
from dfal_workers.protocol.description import DescribeNodes, NodeColumns, NodeFigures

_NAMED = 20


def first_table(
    network: Network, agreed: AgreedColumns, nodes: dict[int, NodeColumns] | None
) -> FirstTable:
    """Without `nodes`, it has no figures by site."""
    request = agreed.request
    overall, *groups = _pooled(network, agreed)
    table = FirstTable(overall=overall, binary=agreed.binary, left_out=agreed.left_out)
    if nodes is not None:
        figures = network.total(DescribeNodes()).nodes
        table.by_site = {
            node.node: _summary(agreed, node.flow.after_where, figures[position])
            for position, node in nodes.items()
        }
    if request.by is not None:
        table.by = request.by
        table.by_group = dict(zip(map(label_text, request.groups), groups, strict=True))
        sizes = [group.rows for group in groups if group.rows is not None]
        if overall.rows is not None and len(sizes) == len(groups):
            table.rows_without_group = overall.rows - sum(sizes)
        if len(groups) == 2:
            table.differences = standardized_differences(*groups)
    return table


def _pooled(network: Network, agreed: AgreedColumns) -> list[RowSummary]:
    """Of all the rows, and then of each group."""
    sums = network.total(agreed.request)
    statistics = np.empty((*sums.missing.shape, 5))
    if agreed.request.numeric:
        present = sums.rows - sums.missing
        moments = pooling.means_and_spreads(network, present, sums.totals)
        statistics = np.dstack([*moments, pooling.quartiles(network, present)])
    return [
        _summary(agreed, rows, NodeFigures(sums.missing[:, k], statistics[:, k], sums.counts[:, k]))
        for k, rows in enumerate(sums.rows.tolist())
    ]


def _summary(agreed: AgreedColumns, rows: float, figures: NodeFigures) -> RowSummary:
    columns: dict[str, CategoricalColumn | NumericColumn] = {}
    numeric = zip(agreed.request.numeric, figures.missing, figures.statistics, strict=True)
    for name, missing, statistics in numeric:
        columns[name] = _numeric_column(missing, statistics)
    cells = map(_count, figures.counts.tolist())
    for name, levels in agreed.request.categorical.items():
        counts = {label_text(level): next(cells) for level in levels}
        columns[name] = CategoricalColumn(counts=counts, missing=next(cells))
    return RowSummary(rows=_count(rows), columns={name: columns[name] for name in agreed.order})


def _numeric_column(missing: float, statistics: Array) -> NumericColumn:
    mean, sd, q1, median, q3 = map(finite, statistics.tolist())
    return NumericColumn(missing=_count(missing), mean=mean, sd=sd, q1=q1, median=median, q3=q3)


def _count(total: float) -> int | None:
    return None if finite(total) is None else int(total)


def gap_warnings(table: FirstTable, has_policies: bool) -> list[str]:
    """About rows that are in no group, and figures that the rows could have given."""
    groups = (table.by_group or {}).items()
    hidden_groups = [name for name, group in groups if group.rows is None]
    parts = [table.overall, *(table.by_site or {}).values(), *(group for _, group in groups)]
    gaps: dict[str, dict[str, None]] = {"counts": {}, "moments": {}, "quartiles": {}}
    for part in parts:
        for name, column in part.columns.items():
            for gap in _gaps(part.rows, column):
                gaps[gap][name] = None
    cause = "a site's policy hides them" if has_policies else "they overflow"
    about = {
        "counts": "some counts of {} are null, as a site's policy hides small cells and whatever "
        "would give them back by subtraction; levels that are rare at every site are not listed",
        "moments": f"some means or standard deviations of {{}} are null, as {cause}"
        + " where a few rows would show through" * has_policies,
        "quartiles": "some quartiles of {} are null: a site's policy hides its lowest and highest "
        "values (min_count), and an exact quartile would need them",
    }
    warnings = [about[gap].format(some(names, _NAMED)) for gap, names in gaps.items() if names]
    if hidden_groups:
        warnings.append(
            f"a site's policy hides the figures for {some(hidden_groups, _NAMED)} of '{table.by}', "
            "as a group there, or the rows that have none, would be a small cell"
        )
    if table.rows_without_group:
        lack = "are in no group that is shown" if has_policies else "lack a value"
        warnings.append(
            f"{table.rows_without_group} of {table.overall.rows} rows {lack} for '{table.by}', "
            "so they count overall but in no group"
        )
    return warnings


def _gaps(rows: int | None, column: CategoricalColumn | NumericColumn) -> list[str]:
    if rows is None:
        return []
    if column.missing is None:
        return ["counts"]
    present = rows - column.missing
    if isinstance(column, CategoricalColumn):
        counts = [count for count in column.counts.values() if count is not None]
        return ["counts"] if len(counts) < len(column.counts) or sum(counts) < present else []
    lacks = {
        "moments": (present > 0 and column.mean is None) or (present > 1 and column.sd is None),
        "quartiles": present > 0 and None in (column.q1, column.median, column.q3),
    }
    return [gap for gap, is_lacking in lacks.items() if is_lacking]
