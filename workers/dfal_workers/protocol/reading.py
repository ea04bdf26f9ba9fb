"""Opening the nodes' data and agreeing on its columns."""

import re
from dataclasses import field
from typing import Annotated, Literal

from dfal_workers.arrays import Array, Mask
from dfal_workers.data import Schema, Source, Survey
from dfal_workers.data.design.polynomials import Recurrence
from dfal_workers.data.source import SEPARATOR_PATTERN
from dfal_workers.data.storage.base import Stored
from dfal_workers.errors import InputError, LimitError, MessageError, PolicyError
from dfal_workers.marks import MOST_NODES, Held, Mark, Node, NotEmpty, Within, require
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.own_code import Code
from dfal_workers.protocol.base import Done, Operation
from dfal_workers.protocol.orders import GraphPart
from dfal_workers.protocol.plan import LONGEST_PURPOSE, Plan
from dfal_workers.records import Record
from dfal_workers.replies import Max, PerSite, Reply, Sum

_LONGEST_DELAY = 60.0
"""Seconds. More than a spec can ask for."""


class _Readable(Mark):
    """What a spec would have refused, and the readers take for granted."""

    def check(self, value: Source, held: Held) -> None:
        options = value.options
        require(0 <= value.position < MOST_NODES, "position", "must be a node's")
        origins = value.path, value.table, value.content, value.X
        given = sum(origin is not None for origin in origins)
        require(given <= 1, "path", "goes with no table, content or inline rows, nor they together")
        if value.part is not None:
            index, count = value.part
            require(0 <= index < count < MOST_NODES, "part", "must be an index below a count")
        require(all(-1 <= file.size < 2**63 for file in value.files), "files", "must have sizes")
        lines = options.skip_lines
        require(all(0 < line < 2**63 for line in lines), "options.skip_lines", "must be lines")
        one_mark = options.separator is None or re.fullmatch(SEPARATOR_PATTERN, options.separator)
        require(one_mark, "options.separator", "must be one punctuation mark, a space or a tab")
        require(options.decimal in (None, ".", ","), "options.decimal", "must be . or ,")
        require(not options.scoring, "options.scoring", "must be false, as a site only fits")
        try:
            _ = options.wanted
        except InputError as error:
            raise MessageError(str(error), "options") from None


_Source = Annotated[Source, _Readable()]


class JobRequest(Record):
    """What a site's policy and its audit log need to know of a job."""

    id: str
    submitter: str | None
    share: str
    folds: Annotated[int, Within(1, MOST_NODES)] | None
    """How many a cross-validation cuts each node's rows into."""
    purpose: str | None = None
    plan: Plan = field(default_factory=Plan)
    checking: bool = False
    """Whether it only asks what the sites would say. It then gets no more than a survey."""

    def check_fields(self, held: Held) -> None:
        for name in ("id", "submitter", "purpose"):
            require(len(getattr(self, name) or "") <= LONGEST_PURPOSE, name, "is too long")


class ListedTable(Record):
    name: str
    columns: dict[str, bool]
    """The allowed ones, and whether each holds numbers."""
    problem: str | None


class TableList(Reply):
    """Empty if the host has no policy."""

    limits: PerSite[dict[str, float | str]]
    tables: PerSite[list[ListedTable]]


class ListTables(Operation[TableList]):
    base: str
    """The data root of a host that has none of its own."""


class Decisions(Reply):
    states: PerSite[dict[str, Literal["waiting", "approved", "denied"]]]
    """By the request's id. One that is left out must be made again."""


class AskDecisions(Operation[Decisions]):
    """What has become of these requests for the owner's approval."""

    base: str
    """As in `ListTables`."""
    requests: list[str]


class LoadCode(Operation[Done]):
    """A user's own losses, penalties and method. A job with built-in ones never sends it."""

    code: Code


class FileLists(Reply):
    files: PerSite[tuple[Stored, ...]]
    """By the node's position."""


class ListFiles(Operation[FileLists]):
    """The names and sizes of the files that each path means."""

    job: JobRequest
    sources: Annotated[list[_Source], NotEmpty()]


class PartNames(Reply):
    names: PerSite[list[str]]


class ListParts(Operation[PartNames]):
    """The values of the column that splits a table into nodes."""

    job: JobRequest
    source: _Source

    def check_fields(self, held: Held) -> None:
        require(not self.source.is_empty, "source", "must have rows")
        named = self.source.options.split_by is not None
        require(named, "source.options.split_by", "must name a column")


class Refusal(Record):
    text: str
    """The error's template."""
    rule: str | None = None
    """None for bad input."""
    over_limit: bool = False

    @classmethod
    def of(cls, error: InputError) -> "Refusal":
        rule = error.rule if isinstance(error, PolicyError) else None
        return cls(error.template, rule, isinstance(error, LimitError))


class Waiting(Record):
    request: str | None
    """The id under which the site's owner finds it. A check files none."""
    reasons: list[str]


class Verdicts(Reply):
    """By the node's position. The host has opened its rows only if both are empty.

    A host raises what concerns all its nodes. One that holds no table raises every refusal.
    """

    refused: PerSite[Refusal] = field(default_factory=dict)
    waiting: PerSite[Waiting] = field(default_factory=dict)


class OpenSites(Operation[Verdicts]):
    job: JobRequest
    graph: GraphPart
    sources: list[_Source]
    losses: list[ShardLoss]
    delays: list[Annotated[float, Within(0, _LONGEST_DELAY)]]

    def check_fields(self, held: Held) -> None:
        for name in ("sources", "losses", "delays"):
            one_each = len(getattr(self, name)) == self.graph.own
            require(one_each, name, "must have one entry for each own node")


class Describe(Operation[Survey]):
    pass


class PolynomialSums(Reply):
    sums: Sum[Array]
    """Two for each column."""


class SumPolynomials(Operation[PolynomialSums]):
    """One step towards the constants of a formula's scale() and poly()."""

    recurrences: dict[str, Recurrence]

    def check_fields(self, held: Held) -> None:
        for each in self.recurrences.values():
            lacks_last = len(each.norms) == max(len(each.centres) - 1, 0)
            require(lacks_last, "recurrences", "must have all norms but the last")


class ShardSizes(Reply):
    rows: Sum[int]
    entries: Sum[int]
    varying: Sum[Mask | None] = None
    """Where each node has its own intercept or baseline: the columns that vary within some node."""
    receding: PerSite[bool] = field(default_factory=dict)
    """The nodes for which no intercept of their own is best."""
    fractional_weights: Max[bool] = False
    events: Sum[int] = 0
    """Rows whose time ends in an event. A group withholds each site's count, but not this total."""


class Encode(Operation[ShardSizes]):
    """Turn the rows into numbers, in the columns that the network agreed on."""

    schema: Schema
    own_intercepts: bool

    def check_fields(self, held: Held) -> None:
        schema = self.schema
        for name, place in schema.references.items():
            is_level = 0 <= place < len(schema.levels.get(name, ()))
            require(is_level, "schema.references", "must be positions of levels")
        columns = len(schema.numeric) + sum(map(len, schema.levels.values()))
        fills_all = schema.fills is None or len(schema.fills) == columns
        require(fills_all, "schema.fills", "must have one for each numeric column and each level")
        has_two = schema.classes is None or len(schema.classes) >= 2
        require(has_two, "schema.classes", "must be at least two")


class Fingerprints(Reply):
    digests: PerSite[str]


class Fingerprint(Operation[Fingerprints]):
    """A hash of each node's numbers, to notice data that changes under a checkpoint."""

    marked: list[Node]
    """Before checkpoint format 3, these nodes' intercepts were columns, which the hash covered."""
