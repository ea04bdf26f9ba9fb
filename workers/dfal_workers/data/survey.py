"""What a site tells the network about its columns. Surveys merge in any order, along any tree."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.cells.labels import Key, key_order
from dfal_workers.data.cells.levels import Level, Levels
from dfal_workers.data.design.flow import FlowCounts
from dfal_workers.data.design.strata import FoundStrata
from dfal_workers.data.names import Names
from dfal_workers.data.profile.class_counts import ClassCounts
from dfal_workers.data.profile.codings import Codings
from dfal_workers.data.profile.columns import Profile
from dfal_workers.data.source import Options
from dfal_workers.records import Record
from dfal_workers.replies import Min, Nested, PerSite, Reply, Sum, by_key

WARNINGS_KEPT = 20
"""Nobody reads more, and a thousand nodes may each have the same."""
CLASSES_KEPT = 3
"""Enough to tell that there are more than two."""
Warnings = tuple[tuple[int, str], ...]


class Layout(Record):
    """The columns of one node."""

    position: int
    title: str
    numeric: Names
    categorical: Names
    order: Names
    digest: bytes


class Span(Record):
    """The lowest and highest index in LIBSVM files, and the indices that are no features."""

    first: int
    last: int
    title: str
    unused: frozenset[int]

    def merge(self, other: "Span") -> "Span":
        last, title = max((self.last, self.title), (other.last, other.title))
        return Span(min(self.first, other.first), last, title, self.unused | other.unused)


class Totals(Record):
    """Sums and counts of missing values by column, from which the pooled means come."""

    keys: tuple[str, ...]
    sums: Array
    missing: Array

    def merge(self, other: "Totals") -> "Totals":
        if self.keys == other.keys:
            return Totals(self.keys, self.sums + other.sums, self.missing + other.missing)
        places = {key: place for place, key in enumerate(dict.fromkeys(self.keys + other.keys))}
        sums = np.zeros(len(places))
        missing = np.zeros(len(places))
        for totals in (self, other):
            at = [places[key] for key in totals.keys]
            sums[at] += totals.sums
            missing[at] += totals.missing
        return Totals(tuple(places), sums, missing)


@dataclass(frozen=True)
class Classes:
    """The few target values of a classifier. More than two are reported only as `many`."""

    values: dict[Key, Level] = field(default_factory=dict)
    many: bool = False
    weighted: bool = False
    """Whether any such row has a weight above zero."""

    def merge(self, other: "Classes") -> "Classes":
        values = by_key(Level.merge)(self.values, other.values)
        kept = {key: values[key] for key in sorted(values, key=key_order)[:CLASSES_KEPT]}
        return Classes(kept, self.many or other.many, self.weighted or other.weighted)


_merge_levels = by_key(by_key(Level.merge))


def _two_layouts(first: tuple[Layout, ...], second: tuple[Layout, ...]) -> tuple[Layout, ...]:
    layouts: dict[bytes, Layout] = {}
    for layout in sorted(first + second, key=lambda one: one.position):
        layouts.setdefault(layout.digest, layout)
    return tuple(layouts.values())[:2]


class Survey(Reply):
    rows: Sum[int] = 0
    site_rows: PerSite[int] = field(default_factory=dict)
    site_names: PerSite[str] = field(default_factory=dict)
    """Of the nodes that name any data, for warnings."""
    site_classes: PerSite[ClassCounts] = field(default_factory=dict)
    site_flow: PerSite[FlowCounts] = field(default_factory=dict)
    """If the job has expressions."""
    dropped: Sum[int] = 0
    weight: Sum[float] = 0.0
    layouts: Annotated[tuple[Layout, ...], _two_layouts] = ()
    """The first node's columns, and those of the first node that differs from it."""
    span: Nested[Span | None] = None
    levels: Annotated[dict[str, Levels], _merge_levels] = field(default_factory=dict)
    totals: Nested[Totals | None] = None
    target_kinds: Annotated[frozenset[str], frozenset.union] = frozenset()
    """The names of the nodes' kinds of target, which fill in the next five fields."""
    classes: Nested[Classes] = Classes()
    """Target values at nodes without `positive`."""
    positive: Nested[Classes] = Classes()
    negative: Nested[Classes] = Classes()
    outcomes: Annotated[Levels, by_key(Level.merge)] = field(default_factory=dict)
    """The target's many classes, or the values of the event at nodes without `positive`."""
    codings: Nested[Codings] = field(default_factory=Codings)
    """Of the target or the event, where it has only two values."""
    folds: Annotated[Levels, by_key(Level.merge)] = field(default_factory=dict)
    profile: Nested[Profile] = field(default_factory=Profile)
    encoding_doubt: Min[tuple[int, str] | None] = None
    """About the first node whose text was read by a guess, which may explain a disagreement."""
    excluded: Annotated[dict[str, bool], by_key(max)] = field(default_factory=dict)
    """Each name under `exclude`, and whether any node has such a column."""
    options: Min[tuple[int, Options] | None] = None
    """The first node's position and reading options, which prediction will use."""
    max_features: Min[int] = 2**62
    warnings: Annotated[Warnings, lambda a, b: tuple(sorted(a + b)[:WARNINGS_KEPT])] = ()
    warning_count: Sum[int] = 0
    form: Min[str | None] = None
    """How a host's first table was read. Only the hosts of `dfal check` say."""
    strata: Nested[FoundStrata | None] = None
