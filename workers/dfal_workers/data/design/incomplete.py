"""Rows that lack a value: refused, left out, or kept to be filled, as `on_missing` says."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.design.gaps import columns_with_gaps, first_in_each_row, surely_finite
from dfal_workers.data.source import Options
from dfal_workers.data.tables.table import Matrix, Table, as_vector, take_columns
from dfal_workers.errors import InputError, option


class LeftOut(NamedTuple):
    """About the rows that were dropped."""

    outcome: Labels | None
    """Their classes or events."""
    features: list[str]
    roles: list[str]
    """The columns that lack values: features, and others such as the target."""
    lacking_a_role: int
    """How many would be dropped whatever the features."""


class Gaps:
    """Collects the rows that lack a value, or refuses the first one."""

    def __init__(self, table: Table, options: Options, outside: Mask | None = None) -> None:
        """The rows `outside` the cohort may hold anything."""
        self._outside = outside
        self.rows: Mask = np.zeros(table.height, dtype=np.bool_)
        self.columns: dict[str, None] = {}
        self._table = table
        self._options = options
        self._features = set[str]()
        self._lacking_a_role: Mask = np.zeros(table.height, dtype=np.bool_)

    def in_numbers(
        self, table: Table, columns: Sequence[int], values: Matrix, feature: bool = False
    ) -> None:
        if surely_finite(values):
            return
        infinite = self._in_cohort(first_in_each_row(values, np.isinf))
        if (infinite >= 0).any():
            row = int((infinite >= 0).argmax())
            raise InputError(f"{table.where(row, columns[infinite[row]])} is not a finite number")
        first = self._in_cohort(first_in_each_row(values, np.isnan))
        self._add(table, columns, first, feature, values)

    def in_labels(self, table: Table, column: int, labels: Labels, feature: bool = False) -> None:
        first = self._in_cohort(np.where(labels.codes < 0, 0, -1))
        lacking = first >= 0
        if lacking.any():
            self._refuse_blank_event(table, column, labels, int(lacking.argmax()))
            values = np.where(lacking, np.nan, 0.0)[:, None]
            self._add(table, [column], first, feature, values)

    def left_out(self, outcome: Labels | Array) -> LeftOut:
        """`outcome` is the event or the target, of all the rows."""
        return LeftOut(
            outcome.take(self.rows) if isinstance(outcome, Labels) else None,
            [name for name in self.columns if name in self._features],
            [name for name in self.columns if name not in self._features],
            int(self._lacking_a_role.sum()),
        )

    def summary_doubt(self) -> str | None:
        """About a row that looks like totals, and is kept."""
        table = self._table
        kept = [row for row in table.summary_rows if not self.rows[row]]
        kept = [row for row in kept if self._outside is None or not self._outside[row]]
        if not kept:
            return None
        return (
            f"{table.place(min(kept))} looks like totals or averages, but is read as data; "
            f"if it is not data, {table.how_to_leave_out()}"
        )

    def warnings(self) -> list[str]:
        notes = [
            f"{self._table.place(row)} looks like totals and lacks a value, so it is left out"
            for row in sorted(self._table.summary_rows)
            if self.rows[row]
        ]
        return [*notes, *filter(None, [self.summary_doubt()])]

    def _in_cohort(self, first: Indices) -> Indices:
        return first if self._outside is None else np.where(self._outside, -1, first)

    def _refuse_blank_event(self, table: Table, column: int, labels: Labels, row: int) -> None:
        """The usual advice, to drop the rows, would here drop all that are censored."""
        event = self._options.event
        is_event = event is not None and table.names.find(event) == column
        if is_event and self._options.on_missing == "error" and len(labels.keys) == 1:
            raise InputError(
                f"{table.where(row, column)} is missing, and the column has only one value; if a "
                f"blank means censored, write a value there, or else set {option('on_missing')} "
                "to drop"
            )

    def _add(
        self, table: Table, columns: Sequence[int], first: Indices, feature: bool, values: Matrix
    ) -> None:
        lacking = first >= 0
        if self._options.on_missing == "error" and lacking.any():
            row = int(lacking.argmax())
            empty = feature and np.isnan(as_vector(take_columns(values, [first[row]]))).all()
            advice = self._table.advice_on(row, self._advice(bool(empty)))
            raise InputError(f"{table.where(row, columns[first[row]])} is missing; {advice}")
        if self._options.on_missing == "mean" and feature:
            # Filling the gaps in a row of totals would make it pass for data.
            unfilled = [] if self._options.scoring else list(self._table.summary_rows)
            lacking &= np.isin(np.arange(len(first)), unfilled)
        self.rows |= lacking
        names = [table.names[columns[place]] for place in columns_with_gaps(values, lacking)]
        self.columns |= dict.fromkeys(names)
        if feature:
            self._features.update(names)
        else:
            self._lacking_a_role |= lacking

    def _advice(self, column_is_empty: bool) -> str:
        if self._options.scoring:
            return f"set {option('on_missing')} to drop to leave such rows without a prediction"
        if column_is_empty:
            return (
                f"so is the whole column: list it under {option('exclude')}, "
                f"or set {option('on_missing')} to mean if other nodes have values"
            )
        return f"set {option('on_missing')} to drop or mean"
