"""Opening a node's rows to describe them. Where a fit is refused, a figure is mostly hidden."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Indices
from dfal_workers.data import Options, Source
from dfal_workers.data.description.columns import DescribedColumns, columns_read, read_columns
from dfal_workers.data.description.nodes import read_nodes
from dfal_workers.data.formats.opening import read_table
from dfal_workers.data.splitting import sharing_a_table
from dfal_workers.errors import InputError, option
from dfal_workers.site.policy import remedies, small_cells
from dfal_workers.site.policy.admission import (
    Admitted,
    check_request,
    open_allowed,
    with_sites_options,
    with_sites_reading,
)
from dfal_workers.site.policy.rules import Policy, refusal
from dfal_workers.site.policy.tables import AllowedTable
from dfal_workers.sums.summaries import LevelSummary, NodeSummary, summarise


def summarise_freely(
    sources: Sequence[Source], data_root: str | None, by: str | None
) -> list[Admitted]:
    """Without a policy."""
    nodes: list[NodeSummary] = []
    for run in sharing_a_table(sources):
        with run[0].named_in_errors():
            columns, rows = read_nodes(read_table(run[0], data_root), run, by)
        flows = [columns.flow.take(own).counts(0) for own in rows]
        rows = [own[~columns.flow.outside[own]] for own in rows]
        nodes += summarise(columns, run, rows, flows)
    return list(map(Admitted, nodes))


def columns_to_describe(policy: Policy, source: Source, root: str, by: str | None) -> list[str]:
    """No expression is evaluated, so a refusal tells nothing of the rows."""
    check_request(policy, source)
    with source.named_in_errors():
        return columns_read(_open(policy, source, root, by), source.options, by)


def admit_summary(policy: Policy, source: Source, root: str, by: str | None) -> Admitted:
    check_request(policy, source)
    with source.named_in_errors():
        table = _open(policy, source, root, by)
        needed = columns_read(table, source.options, by)
        if table.is_shorter_than(policy.min_rows):
            raise refusal("min_rows", f"the table has too few rows; {remedies.LEAVE_NODE_OUT}")
        reading = with_sites_reading(policy, table, source)
        try:
            columns = read_columns(table, reading, by)
        except InputError as error:
            error.reword(with_sites_options(error.template))
            raise
        node = _summary(policy, reading, columns, by)
    node.left_out = {name: with_sites_options(why) for name, why in node.left_out.items()}
    node.warnings = list(map(with_sites_options, node.warnings))
    node.excluded = [*node.excluded, *filter(table.withholds, source.options.exclude)]
    return Admitted(node, columns=needed)


def _open(policy: Policy, source: Source, root: str, by: str | None) -> AllowedTable:
    options = source.options
    named = replace(options, categorical=(*options.categorical, *filter(None, [by])))
    table = open_allowed(policy, replace(source, options=named), root)
    table.check_only(_in_expressions(options))
    return table


def _in_expressions(options: Options) -> list[str]:
    return [column.name for column in options.recipe.mentioned] if options.recipe else []


def _summary(
    policy: Policy, source: Source, columns: DescribedColumns, by: str | None
) -> NodeSummary:
    """A table of all the rows, less that of the cohort, is one of the rows that it leaves out."""
    flow = columns.flow
    rows = [np.flatnonzero(~flow.outside), np.flatnonzero(flow.outside)]
    _check_cohort(policy, *rows)
    groups = columns.groups
    if groups is not None and np.count_nonzero(groups.counts()) > policy.max_levels:
        reason = f"column '{by}' has too many different values to serve as groups"
        raise refusal("max_levels", f"{reason}; choose another {option('by')}")
    hidden = small_cells.HiddenGroups(policy, groups, *rows)
    columns = replace(columns, groups=hidden.others)
    counts = flow.counts(policy.min_count)
    node, outside = summarise(columns, [source, source], rows, [counts, counts])
    node.tail = policy.min_count
    for name, column in list(node.columns.items()):
        if isinstance(column, LevelSummary) and len(column.labels.codes) > policy.max_levels:
            del node.columns[name]
            node.left_out[name] = "has more levels than the site's policy allows (max_levels)"
        else:
            small_cells.hide_in_column(policy, column, outside.columns[name])
    hidden.hide_in(node)
    return node


def _check_cohort(policy: Policy, inside: Indices, outside: Indices) -> None:
    where = option("where")
    if len(inside) < policy.min_rows:
        raise refusal("min_rows", f"{where} keeps too few rows; {remedies.CHANGE_WHERE}")
    if 0 < len(outside) < policy.min_rows:
        raise refusal("min_rows", f"{where} leaves out too few rows; {remedies.CHANGE_WHERE}")
