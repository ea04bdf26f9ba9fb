"""What every reader gives: named columns that can be taken as numbers or as labels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.cells.labels import Labels, Purpose, gather_labels, label_key
from dfal_workers.data.cells.markers import for_column, markers_by_column
from dfal_workers.data.cells.missing import marks_no_number
from dfal_workers.data.names import Names, distinct, numbered, some
from dfal_workers.data.source import Label, Options
from dfal_workers.data.tables.row_names import Indexes
from dfal_workers.errors import InputError, option

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "Array | csr_array"


class Table(ABC):
    def __init__(self, header: Sequence[str] | Names, height: int) -> None:
        self.names, self.repeats = (header, {}) if isinstance(header, Names) else distinct(header)
        self._height = height
        self.rows_above = 0
        """The file's rows before this piece of it."""
        self.form = "inline rows"
        """How the data was read, in words."""
        self.lines: Indices | None = None
        """Each row's line in the file, where there is such a thing."""
        self.names_rows = True
        """Whether a message may say which row it is about."""
        self.open_ended = False
        """Whether numbered columns that are absent hold zeros, as in LIBSVM."""
        self.y: Table | None = None
        self.w: Table | None = None
        self.role: str | None = None
        """`y` or `w`, if the table is only that column of inline rows."""
        self.indexes: Indexes = {}
        self.stored_categories: frozenset[str] = frozenset()
        """The columns that the source itself calls categories."""
        self.summary_rows: set[int] = set()
        """Rows that look like totals or averages of the others."""
        self.encoding_doubt: str | None = None
        """What to say if the text's encoding was a guess."""
        self.warnings: list[str] = []
        if self.repeats:
            self.warnings.append(
                f"repeated column names ({some(self.repeats)}) are numbered from left to right, "
                f"as in '{next(iter(self.repeats.values()))[0]}'"
            )

    @property
    def height(self) -> int:
        return self._height

    def is_shorter_than(self, count: int) -> bool:
        return self.height < count

    def has_column(self, name: str) -> bool:
        return self.names.find(name) is not None

    def gather(
        self, features: Sequence[int], others: list[int], labelled: list[int], options: Options
    ) -> tuple[Matrix, list[Array]]:
        """Numbers as a matrix and as vectors, with notice of the columns wanted as labels.

        Call it first: a table that is not in memory then reads its files just once.
        """
        if not others:
            return self.numbers(features, options), []
        # Read together, so that every column has a say in what the decimal mark is.
        together = self.numbers([*features, *others], options)
        places = range(len(features), together.shape[1])
        vectors = [as_vector(take_columns(together, [place])) for place in places]
        return take_columns(together, range(len(features))), vectors

    def keep_in_memory(self) -> None:  # noqa: B027
        """For one who will ask for many columns, one at a time."""

    def conceal(self, unreadable: InputError) -> None:
        """From now on messages name no file or row. A file's own faults become `unreadable`."""
        self.lines = None
        self.names_rows = False
        self.warnings = []

    def row_numbers(self) -> Indices:
        """From 1, or by line."""
        return self.rows_above + np.arange(1, self.height + 1) if self.lines is None else self.lines

    def numbers_in_files(self) -> Indices:
        """As `row_numbers`, but each counts within the file that the row came from."""
        return self.row_numbers()

    def texts(self, column: int) -> list[str]:
        """Each cell as it is written, so that 007 stays 007. An empty one is ""."""
        values = as_vector(self.numbers([column], Options()))
        return ["" if np.isnan(x) else np.format_float_positional(x, trim="-") for x in values]

    @abstractmethod
    def numbers(self, columns: Sequence[int], options: Options) -> Matrix:
        """Those columns, with NaN where a value is missing. May be shared: never write to it."""

    @abstractmethod
    def labels(self, column: int, options: Options, purpose: Purpose = "levels") -> Labels: ...

    def count_distinct(self, column: int, options: Options) -> int:
        """Different values, not counting the marks for missing ones."""
        keys = self.labels(column, options, "classes").keys
        return 0 if all(marks_no_number(str(key)) for key in keys) else len(set(keys))

    def begins_with_more(self, column: int, count: int, options: Options) -> bool:
        """Whether the rows that are at hand already hold more different values than that."""
        return self.count_distinct(column, options) > count

    def has_numbers(self, column: int) -> bool:
        return True

    def holds_text(self, column: int) -> bool:
        """Whether it has values, and none is a number."""
        return not self.has_numbers(column) and self.count_distinct(column, Options()) > 0

    def vet(self, name: str, values: Array | Labels, outside: Mask, options: Options) -> None:  # noqa: B027
        """Refuse a column that was computed from this table. The rows `outside` do not count."""

    def check_name(self, column: int) -> None:  # noqa: B027
        """Refuse a column whose name could not be read with certainty."""

    def place(self, row: int) -> str:
        if not self.names_rows:
            return "a row"
        return (
            f"row {self.rows_above + row + 1}" if self.lines is None else f"line {self.lines[row]}"
        )

    def where(self, row: int, column: int) -> str:
        return f"{self.place(row)}, column '{self.names[column]}'"

    def how_to_leave_out(self) -> str:
        listable = self.lines is not None or not self.names_rows
        return f"list it under {option('skip_lines')}" if listable else "remove it"

    def advice_on(self, row: int, usual: str) -> str:
        if row not in self.summary_rows:
            return usual
        return (
            f"{self.place(row)} looks like totals: if so, {self.how_to_leave_out()}; else {usual}"
        )


class MatrixTable(Table):
    """A float64 matrix, dense or CSR. Asking for all of its columns copies nothing."""

    def __init__(self, matrix: Matrix, header: Sequence[str] | Names | None = None) -> None:
        super().__init__(numbered(matrix.shape[1]) if header is None else header, matrix.shape[0])
        self.matrix = matrix

    def numbers(self, columns: Sequence[int], options: Options) -> Matrix:
        own = markers_by_column(options, self.names)
        return mark_missing(take_columns(self.matrix, columns), columns, options, own)

    def labels(self, column: int, options: Options, purpose: Purpose = "levels") -> Labels:
        values, codes = np.unique(as_vector(self.matrix[:, [column]]), return_inverse=True)
        if np.isinf(values).any():
            row = int(np.isinf(values)[codes].argmax())
            raise InputError(f"{self.where(row, column)} is not a finite number")
        options = for_column(options, self.names, column)
        return gather_labels(values.tolist(), codes, options, purpose, typed=True)


def take_columns(matrix: Matrix, columns: Sequence[int]) -> Matrix:
    if columns == range(matrix.shape[1]):
        return matrix
    if isinstance(matrix, np.ndarray):
        return matrix.take(np.asarray(columns, dtype=np.intp), axis=1)
    picked = matrix[:, np.asarray(columns, dtype=np.intp)]
    picked.sort_indices()
    return picked


def as_vector(column: Matrix) -> Array:
    dense: Array = column if isinstance(column, np.ndarray) else column.toarray()
    return dense.ravel()


def mark_missing(
    matrix: Matrix, columns: Sequence[int], options: Options, own: Mapping[int, Iterable[Label]]
) -> Matrix:
    """Turn the numbers among `missing_values` into NaN, in a copy if there are any.

    The matrix holds a table's `columns`, of which some have markers of their `own`.
    """
    everywhere = _numbers_among(options.missing_values)
    places = {columns.index(column): own[column] for column in own if column in columns}
    if not everywhere and not places:
        return matrix
    if isinstance(matrix, np.ndarray):
        marked = np.isin(matrix, everywhere)
        for place, markers in places.items():
            marked[:, place] |= np.isin(matrix[:, place], _numbers_among(markers))
        return np.where(marked, np.nan, matrix) if marked.any() else matrix
    marked = np.isin(matrix.data, everywhere)
    for place, markers in places.items():
        marked |= (matrix.indices == place) & np.isin(matrix.data, _numbers_among(markers))
    matrix = matrix.copy()
    matrix.data[marked] = np.nan
    return matrix


def _numbers_among(markers: Iterable[Label]) -> list[float]:
    return [key for key in map(label_key, markers) if not isinstance(key, str)]
