"""A paper's first table: counts, means, and the search for quartiles.

The first column of every array of sums is for all the rows, and the others are for the groups.
A figure that a site's policy hides is infinite. So its total is too, masked or not.
"""

from typing import Annotated, Literal

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.cells.levels import Levels
from dfal_workers.data.design.flow import FlowCounts
from dfal_workers.data.source import Label
from dfal_workers.marks import Axes, Held, Within, require
from dfal_workers.protocol.base import Operation
from dfal_workers.records import Record
from dfal_workers.replies import PerSite, Reply, Sum

PART_BITS = 4
"""Each step of a search cuts its interval into 2⁴ parts, so 16 steps find any float."""
MOST_SUMMARIES = 10_000
"""Numeric columns times groups."""
MOST_CELLS = 1_000_000
"""Levels times groups."""
ColumnKind = Literal["number", "binary", "category", "empty"]
_Parts = Annotated[Indices, Axes(None, None, None), Within(0, 2**PART_BITS)]
"""By column, group and search: the part of the last interval in which the search goes on."""


class ListedColumn(Record):
    name: str
    kind: ColumnKind | None
    """None if it is left out."""
    levels: Levels
    """Without counts. A policy keeps back the rare ones."""
    reason: str = ""
    """Why it is left out."""


class NodeColumns(Record):
    node: str
    title: str
    flow: FlowCounts
    columns: list[ListedColumn]
    groups: Levels
    excluded: list[str]
    """The names under `exclude` that the node has."""
    warnings: list[str]


class ColumnLists(Reply):
    nodes: PerSite[NodeColumns]


class ListColumns(Operation[ColumnLists]):
    """What each node holds, from which the driver chooses the table's columns and levels."""


class Tabulation(Reply):
    rows: Sum[Array]
    missing: Sum[Array]
    totals: Sum[Array]
    """Both have a row for each numeric column."""
    counts: Sum[Array]
    """For each categorical column, a row for each level and then one for the missing values."""


class Tabulate(Operation[Tabulation]):
    """Fixes the table's columns, levels and groups. It comes once."""

    by: str | None
    """As in the plan. It is repeated so that masks cancel only if the sites' groups are alike."""
    groups: list[Label]
    numeric: list[str]
    categorical: dict[str, list[Label]]

    @property
    def is_too_large(self) -> bool:
        width = 1 + len(self.groups)
        cells = sum(len(levels) + 1 for levels in self.categorical.values())
        return width * len(self.numeric) > MOST_SUMMARIES or width * cells > MOST_CELLS

    def check_fields(self, held: Held) -> None:
        require(not self.is_too_large, "groups", "are too many for these columns")


class Deviations(Reply):
    sums: Sum[Array]
    squares: Sum[Array]


class SumDeviations(Operation[Deviations]):
    """Σ(x − c) and Σ(x − c)². Near the mean, they lose no digits however far that is from zero."""

    centres: Annotated[Array, Axes(None, None)]


class CountsBelow(Reply):
    counts: Sum[Array]
    """By column, group and search: the values below each inner end of the interval's parts."""


class CountBelow(Operation[CountsBelow]):
    """One step of every search. The site keeps the intervals, so a job names no threshold."""

    parts: _Parts | None
    """None for the first."""


class RankBounds(Reply):
    """Without a policy these are the counts themselves."""

    most_below: Sum[Array]
    least_up_to: Sum[Array]


class BoundRanks(Operation[RankBounds]):
    """The last step, which leaves one number: how many values lie below it, and at or below."""

    parts: _Parts


class NodeFigures(Record):
    """As in a `Tabulation`, without groups."""

    missing: Array
    statistics: Array
    """For each numeric column: the mean, the standard deviation and the quartiles."""
    counts: Array


class OwnFigures(Reply):
    nodes: PerSite[NodeFigures]


class DescribeNodes(Operation[OwnFigures]):
    """Each node's own table. A site in a group answers only if the job compares sites."""
