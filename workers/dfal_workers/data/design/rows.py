"""A table's columns in their roles: features, categories, target, weights and site."""

from __future__ import annotations

from dataclasses import field, replace

import numpy as np

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.cells.labels import Labels, Selector
from dfal_workers.data.design.flow import Flow
from dfal_workers.data.design.incomplete import LeftOut
from dfal_workers.data.names import Names, as_index
from dfal_workers.data.source import Options
from dfal_workers.data.tables.pages import rebuilt
from dfal_workers.data.tables.table import Matrix
from dfal_workers.records import Record


class Inputs(Record):
    """The columns that become features. Missing values are still NaN, or the code -1."""

    names: Names
    X: Matrix
    category_names: Names
    categories: list[Labels]
    open_ended: bool

    def take(self, rows: Selector, spend: bool = False) -> Inputs:
        """To `spend` these inputs, give a mask, and never use them again."""
        X = self.X
        categories = [labels.take(rows) for labels in self.categories]
        if spend and isinstance(X, np.ndarray) and isinstance(rows, np.ndarray):
            kept = rebuilt(X, X.shape[1], lambda block: X[block][rows[block]])
            return replace(self, X=kept, categories=categories)
        return replace(self, X=X[rows], categories=categories)


class Rows(Record):
    inputs: Inputs
    input_order: Names
    """Numeric and categorical columns together, as they stand in the table."""
    y: Array | Labels
    weights: Array
    groups: Labels | None
    form: str
    excluded: frozenset[str]
    """The names under `exclude` that this table has."""
    offsets: Array | None
    events: Labels | None
    folds: Labels | None
    encoding_doubt: str | None = None
    summary_doubt: str | None = None
    """What to say if a row that looks like totals is among these."""
    dropped: int = 0
    unexposed: int = 0
    """How many of those had no exposure and no count, and lacked no value."""
    kept: Mask | None = None
    """Which of the table's rows these were, if some were dropped."""
    warnings: list[str] = field(default_factory=list)
    left_out: LeftOut | None = None
    flow: Flow | None = None
    """If the job has expressions."""
    outside: Rows | None = None
    """Those that `where` left out, if a policy has asked for them. They are not `dropped`."""
    entries: Array | None = None
    """The times after which the rows are at risk."""
    strata: tuple[Labels, ...] = ()
    """The columns whose combinations are the strata."""
    never_at_risk: int = 0
    """How many were `dropped` as their entry is not before their time."""

    def take(self, rows: Selector, spend: bool = False) -> Rows:
        return replace(
            self,
            inputs=self.inputs.take(rows, spend),
            y=self.y.take(rows) if isinstance(self.y, Labels) else self.y[rows],
            weights=self.weights[rows],
            groups=self.groups.take(rows) if self.groups else None,
            offsets=None if self.offsets is None else self.offsets[rows],
            events=self.events.take(rows) if self.events else None,
            folds=self.folds.take(rows) if self.folds else None,
            entries=None if self.entries is None else self.entries[rows],
            strata=tuple(labels.take(rows) for labels in self.strata),
        )


def unused_indices(options: Options) -> frozenset[int]:
    """The indices of an open-ended table that are not numeric features."""
    roles = (name for key, name in options.roles.items() if key != "target")
    indices = map(as_index, (*options.exclude, *options.categorical, *roles))
    return frozenset(index for index in indices if index is not None)
