"""Rows for the tables of operations and of masked fields."""

from dfal_workers.masking import fields
from dfal_workers.protocol.description import (
    BoundRanks,
    ColumnLists,
    CountBelow,
    DescribeNodes,
    ListColumns,
    OwnFigures,
    SumDeviations,
    Tabulate,
)
from dfal_workers.protocol.masking import AgreeKeys, OfferKey
from dfal_workers.protocol.reading import Describe
from dfal_workers.site import description, group, reading
from dfal_workers.site.operations import OPERATIONS, Row
from dfal_workers.site.phases import OpenedSites, Summarised, Tabulated
from dfal_workers.site.policy.description import check_own_figures, check_tabulation
from dfal_workers.site.policy.guard import Guard

# These three replace rows whose phase was Opened.
OPERATIONS[OfferKey] = Row(OpenedSites, group.offer_key, Guard.allow)
OPERATIONS[AgreeKeys] = Row(OpenedSites, group.agree_keys, Guard.allow)
OPERATIONS[Describe] = Row(OpenedSites, reading.describe, Guard.allow)

OPERATIONS[ListColumns] = Row(Summarised, description.list_columns, Guard.allow)
OPERATIONS[Tabulate] = Row(Summarised, description.tabulate, check_tabulation)
OPERATIONS[SumDeviations] = Row(Tabulated, description.sum_deviations, Guard.allow)
OPERATIONS[CountBelow] = Row(Tabulated, description.count_below, Guard.allow)
OPERATIONS[BoundRanks] = Row(Tabulated, description.bound_ranks, Guard.allow)
OPERATIONS[DescribeNodes] = Row(Tabulated, description.describe_nodes, check_own_figures)

fields._LISTED[ColumnLists] = {"nodes": fields.shown}
fields._LISTED[OwnFigures] = {"nodes": fields.shown}
