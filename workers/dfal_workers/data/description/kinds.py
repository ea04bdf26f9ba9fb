"""Which of a table's columns are numbers, which are categories, and which are neither."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.design.feature_columns import most_stored_levels
from dfal_workers.data.source import Options
from dfal_workers.data.tables.personal_names import is_named_like_an_identifier
from dfal_workers.data.tables.table import Table
from dfal_workers.errors import InputError, PolicyError, option

MOST_LEVELS = 100
"""Of a column that nobody called categorical."""
_MOST_MIXED_LEVELS = 20
"""With more, a column of numbers and text is a measurement with a typing error."""
_TELLING_ROWS = 10
"""In fewer, the levels of a category too may all differ."""
_MANY_VALUES = (
    "has many different values, as identifiers, dates and free text do; "
    f"to count each, list it under {option('categorical')}"
)
_AN_IDENTIFIER = f"looks like an identifier; if it is none, list it under {option('numeric')}"


class Kinds:
    """By the column's position. A column is in one of `numeric`, `categorical` and `left_out`."""

    def __init__(self, base: Table, table: Table, used: Sequence[int], options: Options) -> None:
        """`table` is `base` with any derived columns."""
        self._base = base
        self._table = table
        self._options = options
        self._listed = set(map(table.names.find, options.categorical))
        self._named = set(map(table.names.find, (*options.numeric, *(options.features or ()))))
        self.numeric: list[int] = []
        self.categorical: list[int] = []
        self.left_out: dict[int, str] = {}
        """With the reason."""
        self.not_numbers: dict[int, str] = {}
        """Columns that hold some number, and the fault found on reading them all as numbers."""
        for column in used:
            with self._left_out_if_unreadable(column):
                if self._holds_levels(column):
                    self._add_category(column)
                else:
                    self.numeric.append(column)

    def set_unreadable_aside(self) -> None:
        """After a failure to read. What cannot be numbers may still be categories."""
        base = self._base
        options = self._options

        def read_labels(columns: list[int]) -> None:
            base.gather([], [], columns, options)
            for column in columns:
                base.labels(column, options)

        guessed = [c for c in self._own(self.numeric) if not self._is_called_numeric(c)]
        self.not_numbers = _faults(lambda columns: base.gather([], columns, [], options), guessed)
        for column in self.not_numbers:
            self.numeric.remove(column)
            with self._left_out_if_unreadable(column):
                self._add_category(column)
        for column, fault in _faults(read_labels, self._own(self.categorical)).items():
            self._leave_out(column, f"cannot be read: {fault}")

    def keeps_numbers(self, column: int, values: Array) -> bool:
        """Now that its values in the cohort are known."""
        if np.isinf(values).any():
            self._leave_out(column, "holds a number that is not finite")
        elif column not in self._named and self._is_named_like_an_identifier(column):
            present = values[~np.isnan(values)]
            if not (present % 1).any() and len(np.unique(present)) > max(2, len(present) // 4):
                self._leave_out(column, _AN_IDENTIFIER)
        return column not in self.left_out

    def keeps_levels(self, column: int, labels: Labels) -> bool:
        counts = labels.counts()
        levels = np.count_nonzero(counts)
        is_telling = levels >= _TELLING_ROWS or self._is_named_like_an_identifier(column)
        never_repeats = levels > 1 and counts.max() == 1 and is_telling
        most = min(self._most_levels(column), most_stored_levels(int(counts.sum())))
        if column not in self._listed and (never_repeats or levels > most):
            self._leave_out_as_varied(column)
        return column not in self.left_out

    def _own(self, columns: Sequence[int]) -> list[int]:
        """Without the derived ones, whose faults are the job's."""
        return [column for column in columns if column < len(self._base.names)]

    def _is_called_numeric(self, column: int) -> bool:
        return self._options.reads_as_numbers(self._table.names[column])

    def _is_named_like_an_identifier(self, column: int) -> bool:
        return is_named_like_an_identifier(self._table.names[column])

    def _holds_levels(self, column: int) -> bool:
        table = self._table
        if self._is_called_numeric(column):
            return False
        is_declared = column in self._listed or table.names[column] in table.stored_categories
        return is_declared or table.holds_text(column)

    def _most_levels(self, column: int) -> int:
        return _MOST_MIXED_LEVELS if column in self.not_numbers else MOST_LEVELS

    def _add_category(self, column: int) -> None:
        """The first rows rule out most identifiers, which are costly to read as levels."""
        self.categorical.append(column)
        is_guess = column not in self._listed and self._own([column])
        if is_guess and self._base.begins_with_more(column, MOST_LEVELS, self._options):
            self._leave_out_as_varied(column)

    @contextmanager
    def _left_out_if_unreadable(self, column: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if isinstance(error, PolicyError) or not self._own([column]):
                raise
            self._leave_out(column, f"cannot be read: {error.template}")

    def _leave_out_as_varied(self, column: int) -> None:
        fault = self.not_numbers.get(column)
        self._leave_out(column, _MANY_VALUES if fault is None else f"cannot be read: {fault}")

    def _leave_out(self, column: int, reason: str) -> None:
        self.left_out[column] = reason
        self.numeric = [each for each in self.numeric if each != column]
        self.categorical = [each for each in self.categorical if each != column]


def _faults(read: Callable[[list[int]], object], columns: list[int]) -> dict[int, str]:
    """The columns for which `read` fails. Halving saves passes over a large file."""
    try:
        if columns:
            read(columns)
        return {}
    except PolicyError:
        raise
    except InputError as error:
        if len(columns) == 1:
            return {columns[0]: error.template}
    half = len(columns) // 2
    return _faults(read, columns[:half]) | _faults(read, columns[half:])
