"""What a site tells the network about its columns. Surveys merge in any order, along any tree."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.codings import Codings
from dfal_workers.data.labels import Key, key_order
from dfal_workers.data.levels import Level, Levels, merge_levels
from dfal_workers.data.names import Names
from dfal_workers.data.source import Options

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

    values: dict[Key, Level] = field(default_factory=dict)
    many: bool = False
    weighted: bool = False
    """Whether any such row has a weight above zero."""

    def merge(self, other: Classes) -> Classes:
        values = self.values | other.values
        for key in self.values.keys() & other.values.keys():
            values[key] = self.values[key].merge(other.values[key])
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
    codings: Codings = field(default_factory=Codings)
    encoding_doubt: tuple[int, str] | None = None
    """About the first node whose text was read by a guess, which may explain a disagreement."""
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
            codings=self.codings.merge(other.codings),
            encoding_doubt=min(
                filter(None, (self.encoding_doubt, other.encoding_doubt)), default=None
            ),
            excluded={
                name: self.excluded.get(name, False) or other.excluded.get(name, False)
                for name in self.excluded | other.excluded
            },
            options=min(options, key=lambda given: given[0], default=None),
            max_features=min(self.max_features, other.max_features),
            warnings=tuple(sorted(self.warnings + other.warnings)[:WARNINGS_KEPT]),
            warning_count=self.warning_count + other.warning_count,
        )
