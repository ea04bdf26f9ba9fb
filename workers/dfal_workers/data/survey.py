"""What a site tells the network about its columns. Surveys merge in any order, along any tree."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.labels import Key, key_order
from dfal_workers.data.names import Names
from dfal_workers.data.source import Label, Options

WARNINGS_KEPT = 20
CLASSES_KEPT = 3


@dataclass(frozen=True)
class Layout:
    """The columns of one node."""

    position: int
    title: str
    numeric: Names
    categorical: Names
    order: Names
    digest: bytes


@dataclass(frozen=True)
class Span:
    """The lowest and highest index in LIBSVM files, and the indices that are no features."""

    first: int
    last: int
    title: str
    unused: frozenset[int]

    def merge(self, other: Span) -> Span:
        last, title = max((self.last, self.title), (other.last, other.title))
        return Span(min(self.first, other.first), last, title, self.unused | other.unused)


@dataclass(frozen=True)
class Level:
    """One value of a column, as the earliest node that holds it spells it."""

    position: int
    spelling: Label
    count: int = 0
    """Rows with this value. Sent only when missing values are filled with means."""


Levels = dict[Key, Level]


@dataclass(frozen=True)
class Totals:
    """Sums and counts of missing values by column, from which the pooled means come."""

    keys: tuple[str, ...]
    sums: Array
    missing: Array

    def merge(self, other: Totals) -> Totals:
        if self.keys == other.keys:
            return Totals(self.keys, self.sums + other.sums, self.missing + other.missing)
        places = {key: place for place, key in enumerate(dict.fromkeys(self.keys + other.keys))}
        sums, missing = np.zeros(len(places)), np.zeros(len(places))
        for totals in (self, other):
            at = [places[key] for key in totals.keys]
            sums[at] += totals.sums
            missing[at] += totals.missing
        return Totals(tuple(places), sums, missing)


@dataclass(frozen=True)
class Classes:
    """The few target values of a classifier. More than two are reported only as `many`."""

    values: Levels = field(default_factory=dict)
    many: bool = False
    weighted: bool = False
    """Whether any such row has a weight above zero."""

    def merge(self, other: Classes) -> Classes:
        values = merge_levels(self.values, other.values)
        kept = {key: values[key] for key in sorted(values, key=key_order)[:CLASSES_KEPT]}
        return Classes(kept, self.many or other.many, self.weighted or other.weighted)


@dataclass(frozen=True)
class Survey:
    rows: int = 0
    dropped: int = 0
    weight: float = 0.0
    layouts: tuple[Layout, ...] = ()
    """The first node's columns, and those of the first node that differs from it."""
    span: Span | None = None
    levels: dict[str, Levels] = field(default_factory=dict)
    totals: Totals | None = None
    binary: bool = False
    classes: Classes = Classes()
    """Target values at nodes without `positive`."""
    positive: Classes = Classes()
    negative: Classes = Classes()
    excluded: dict[str, bool] = field(default_factory=dict)
    """Each name under `exclude`, and whether any node has such a column."""
    options: tuple[int, Options] | None = None
    """The first node's position and reading options, which prediction will use."""
    max_features: int = 2**62
    warnings: tuple[tuple[int, str], ...] = ()
    warning_count: int = 0

    def merge(self, other: Survey) -> Survey:
        layouts: dict[bytes, Layout] = {}
        for layout in sorted(self.layouts + other.layouts, key=lambda one: one.position):
            layouts.setdefault(layout.digest, layout)
        options = [given for given in (self.options, other.options) if given]
        return Survey(
            rows=self.rows + other.rows,
            dropped=self.dropped + other.dropped,
            weight=self.weight + other.weight,
            layouts=tuple(layouts.values())[:2],
            span=self.span.merge(other.span)
            if self.span and other.span
            else self.span or other.span,
            levels={
                column: merge_levels(self.levels.get(column, {}), other.levels.get(column, {}))
                for column in self.levels | other.levels
            },
            totals=(
                self.totals.merge(other.totals)
                if self.totals and other.totals
                else self.totals or other.totals
            ),
            binary=self.binary or other.binary,
            classes=self.classes.merge(other.classes),
            positive=self.positive.merge(other.positive),
            negative=self.negative.merge(other.negative),
            excluded={
                name: self.excluded.get(name, False) or other.excluded.get(name, False)
                for name in self.excluded | other.excluded
            },
            options=min(options, key=lambda given: given[0], default=None),
            max_features=min(self.max_features, other.max_features),
            warnings=tuple(sorted(self.warnings + other.warnings)[:WARNINGS_KEPT]),
            warning_count=self.warning_count + other.warning_count,
        )


def merge_levels(left: Levels, right: Levels) -> Levels:
    merged = dict(left)
    for key, level in right.items():
        if known := merged.get(key):
            first = known if known.position <= level.position else level
            level = Level(first.position, first.spelling, known.count + level.count)
        merged[key] = level
    return merged
