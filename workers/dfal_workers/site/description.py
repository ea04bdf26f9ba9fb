"""Handlers that describe the nodes' rows."""

from dfal_workers.data import Survey
from dfal_workers.data.cells.levels import site_levels
from dfal_workers.data.names import Names
from dfal_workers.data.survey import Layout
from dfal_workers.marks import require, require_shape
from dfal_workers.protocol import description as protocol
from dfal_workers.replies import merged
from dfal_workers.site.phases import HostState, Summarised, Tabulated
from dfal_workers.sums.quartiles import STEPS, SearchIntervals
from dfal_workers.sums.summaries import LevelSummary, NodeSummary
from dfal_workers.sums.tabulation import NodeTable


def list_columns(host: HostState, asked: protocol.ListColumns) -> protocol.ColumnLists:
    nodes = host.at(Summarised).nodes
    return protocol.ColumnLists({node.source.position: _listed(node) for node in nodes})


def _listed(node: NodeSummary) -> protocol.NodeColumns:
    source = node.source
    columns = [_listed_column(node, name) for name in node.names]
    groups = site_levels(node.groups, source.position, counted=False) if node.groups else {}
    return protocol.NodeColumns(
        source.node, source.title, node.flow, columns, groups, node.excluded, node.warnings
    )


def _listed_column(node: NodeSummary, name: str) -> protocol.ListedColumn:
    column = node.columns.get(name)
    if column is None:
        return protocol.ListedColumn(name, None, {}, node.left_out[name])
    levels = {}
    if isinstance(column, LevelSummary):
        levels = site_levels(column.labels, node.source.position, counted=False)
    return protocol.ListedColumn(name, column.kind, levels)


def survey(node: NodeSummary) -> Survey:
    """As much as a check of the job reports."""
    source = node.source
    names = Names(tuple(node.columns))
    return Survey(
        rows=node.flow.after_where,
        site_rows={source.position: node.flow.after_where},
        site_names={source.position: source.node},
        layouts=(Layout(source.position, source.title, names, Names(()), names, names.digest),),
    )


def tabulate(host: HostState, asked: protocol.Tabulate) -> protocol.Tabulation:
    summarised = host.at(Summarised)
    require(asked.by == summarised.by, "by", "must be the one that the rows were read for")
    require(host.find(Tabulated) is None, "numeric", "were fixed before, and are searched once")
    tables = [NodeTable(node, asked) for node in summarised.nodes]
    host.enter(Tabulated(tables, SearchIntervals(len(asked.numeric), 1 + len(asked.groups))))
    return merged(table.tabulation() for table in tables)


def sum_deviations(host: HostState, asked: protocol.SumDeviations) -> protocol.Deviations:
    tabulated = host.at(Tabulated)
    require_shape(asked.centres, "centres", *tabulated.intervals.shape[:2])
    return merged(table.deviations(asked.centres) for table in tabulated.tables)


def count_below(host: HostState, asked: protocol.CountBelow) -> protocol.CountsBelow:
    tabulated = host.at(Tabulated)
    intervals = tabulated.intervals
    if asked.parts is None:
        require(intervals.steps_left == STEPS, "parts", "are needed after the first step")
    else:
        require(intervals.steps_left > 1, "parts", "must leave more than one number")
        require_shape(asked.parts, "parts", *intervals.shape)
        intervals.narrow(asked.parts)
    thresholds = intervals.thresholds()
    return merged(table.counts_below(thresholds) for table in tabulated.tables)


def bound_ranks(host: HostState, asked: protocol.BoundRanks) -> protocol.RankBounds:
    tabulated = host.at(Tabulated)
    intervals = tabulated.intervals
    require(intervals.steps_left == 1, "parts", "must be those of the last step")
    require_shape(asked.parts, "parts", *intervals.shape)
    intervals.narrow(asked.parts)
    values = intervals.values()
    return merged(table.rank_bounds(values) for table in tabulated.tables)


def describe_nodes(host: HostState, asked: protocol.DescribeNodes) -> protocol.OwnFigures:
    return merged(table.own_figures() for table in host.at(Tabulated).tables)
