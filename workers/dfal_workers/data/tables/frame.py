"""A table held by Polars, whose columns are text or already typed."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from numbers import Integral, Real

import numpy as np
import polars as pl

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.cells.codebook import Codebook, Spellings
from dfal_workers.data.cells.durations import as_seconds, holds_durations
from dfal_workers.data.cells.labels import Labels, Purpose
from dfal_workers.data.cells.markers import for_column, markers_by_column
from dfal_workers.data.cells.missing import MISSING
from dfal_workers.data.cells.numerals import Readings, read_numerals
from dfal_workers.data.names import Names, tidy
from dfal_workers.data.source import Options
from dfal_workers.data.tables.column_advice import (
    WRITE_IN_FULL,
    advice_on_column,
    advice_on_durations,
    may_hold_labels,
)
from dfal_workers.data.tables.row_names import find_indexes
from dfal_workers.data.tables.summary_rows import COLUMNS_SEARCHED, FOOTER_ROWS, is_summary_label
from dfal_workers.data.tables.table import Matrix, Table, mark_missing
from dfal_workers.errors import InputError, option

_BLOCK_CELLS = 2**21
"""Keeps the temporary copies to 16 MB."""
_FIRST_ROWS = 1000
"""Enough to tell a column of row numbers."""
_SET_DECIMAL = f'set {option("decimal")} to "." or ","'
ENCODING_ADVICE = (
    f"is neither UTF-8 nor Western text; set {option('encoding')}, such as cp1251, gbk or cp932"
)


class FrameTable(Table):
    def __init__(self, columns: list[pl.Series], header: Sequence[str] | Names) -> None:
        super().__init__(header, len(columns[0]) if columns else 0)
        self._columns = columns
        self.only_ascii_is_sure = False
        self.commas_likely = False
        """Whether the file's form, such as semicolons, suggests decimal commas."""
        self.has_row_names = False
        self.has_nulls = False
        self._own_width = len(columns)
        self.codebooks: dict[int, Codebook] = {}
        self.marks_above: dict[str, frozenset[str]] | None = None
        """By column, the decimal marks with which earlier pieces of the file were read."""

    def find_summary_rows(self) -> None:
        """For rows that end a file."""
        self.summary_rows = _labelled_as_summaries(self._columns)

    def find_indexes(self, after_row_names: bool = False) -> None:
        self.indexes = find_indexes(list(self.names), self.first_values, after_row_names)

    def first_values(self, column: int) -> Array:
        cells = self._columns[column].head(_FIRST_ROWS)
        if not _may_hold_numbers(cells):
            return np.empty(0)
        return cells.cast(pl.Float64, strict=False).to_numpy()

    def add_constants(self, values: Mapping[str, str]) -> None:
        """Columns with one value in all rows, unless the table has its own."""
        if new := {name: text for name, text in values.items() if self.names.find(name) is None}:
            self.names = Names((*self.names, *map(tidy, new)))
            cells = (pl.Series([text]).new_from_index(0, self.height) for text in new.values())
            self._columns = [*self._columns, *cells]

    def numbers(self, columns: Sequence[int], options: Options) -> Matrix:
        own = self._own_options(columns, options)
        timed = {at for at in map(self.names.find, options.numeric) if at is not None}
        seconds = {
            column: self._seconds(column, own.get(column, options))
            for column in timed.intersection(columns)
            if holds_durations(self._columns[column])
        }
        table = self
        if seconds:
            table = copy(self)
            table._columns = [seconds.get(at, cells) for at, cells in enumerate(self._columns)]
        markers = {column: one.missing_values for column, one in own.items()}
        return mark_missing(table._numerals(columns, options, own), columns, options, markers)

    def _own_options(self, columns: Sequence[int], options: Options) -> dict[int, Options]:
        """For those of the columns that have markers of their own."""
        special = markers_by_column(options, self.names).keys() | self.codebooks.keys()
        own = {}
        for column in sorted(special.intersection(columns)) if special else ():
            own[column] = for_column(options, self.names, column)
            if (book := self.codebooks.get(column)) is not None:
                self.warnings += book.doubts_as_numbers(self.names[column], own[column])
                own[column] = book.as_codes(own[column])
        return own

    def _seconds(self, column: int, options: Options) -> pl.Series:
        cells = self._columns[column]
        seconds = as_seconds(cells).to_numpy()
        if cells.dtype != pl.String:
            return pl.Series(seconds)
        readings = read_numerals(cells, options)
        plain = readings.values(".")
        # Only 0 is the same in any unit.
        unclear = np.where(readings.unreadable, np.isnan(seconds), np.abs(plain) > 0)
        if unclear.any():
            advice = f"{WRITE_IN_FULL}, or list it under {option('missing_values')}"
            raise InputError(f"{self.where(_first(unclear), column)} is no duration; {advice}")
        return pl.Series(np.where(readings.unreadable, seconds, plain))

    def _numerals(self, columns: Sequence[int], options: Options, own: dict[int, Options]) -> Array:
        matrix = np.empty((self.height, len(columns)))
        irregular: list[int] = []
        # Casting many columns in one call keeps wide tables quick.
        step = max(1, _BLOCK_CELLS // max(1, self.height))
        for start in range(0, len(columns) if self.height else 0, step):
            block = self._plain_numbers(columns[start : start + step], options)
            matrix[:, start : start + step] = block.T
            unread = np.isnan(block)
            for at in (start + np.flatnonzero(unread.any(axis=1))).tolist():
                if not _plainly_missing(self._columns[columns[at]], unread[at - start]):
                    irregular.append(at)
        marks = _FileMarks(self._columns, columns, options)
        # Where commas are in play, even a plain 1.234 needs a second look.
        if options.decimal == "," or (
            marks.shown() != {"."} if self.commas_likely else irregular and "," in marks.shown()
        ):
            irregular = list(range(len(columns)))
        elif self.marks_above is not None:
            irregular = self._note_plain(columns, matrix, set(irregular))
        texts = [at for at in irregular if self._columns[columns[at]].dtype == pl.String]
        for start in range(0, len(texts), step):
            batch = texts[start : start + step]
            cells = pl.concat([self._columns[columns[at]] for at in batch], rechunk=True)
            readings = read_numerals(cells, options)
            for count, at in enumerate(batch):
                column = columns[at]
                read = readings[count * self.height : (count + 1) * self.height]
                if column in own:
                    read = read_numerals(self._columns[column], own[column])
                matrix[:, at] = self._settle(column, read, marks, options)
        return matrix

    def _note_plain(self, columns: Sequence[int], matrix: Array, irregular: set[int]) -> list[int]:
        """Adds to `irregular` the columns that had decimal commas in earlier pieces."""
        assert self.marks_above is not None
        for at, column in enumerate(columns):
            above = self.marks_above.get(self.names[column], frozenset())
            if "," in above:
                irregular.add(at)
            elif not above and at not in irregular:
                with np.errstate(invalid="ignore"):
                    if (matrix[:, at] % 1 > 0).any():
                        self.marks_above[self.names[column]] = frozenset(".")
        return sorted(irregular)

    def _plain_numbers(self, columns: Sequence[int], options: Options) -> Array:
        series = [self._columns[column] for column in columns]
        for column, values in zip(columns, series, strict=True):
            if not _may_hold_numbers(values):
                held = f"{values.dtype.base_type()} values, not numbers"
                held = held if may_hold_labels(values) else "neither text nor numbers"
                advice = advice_on_column(self, column, values, options)
                raise InputError(f"column '{self.names[column]}' holds {held}; {advice}")
        if any(values.dtype != pl.String for values in series):
            series = [values.cast(pl.Float64, strict=False) for values in series]
        stacked = pl.concat(series).cast(pl.Float64, strict=False)
        return stacked.to_numpy().reshape(len(columns), self.height)

    def _settle(
        self, column: int, readings: Readings, marks: "_FileMarks", options: Options
    ) -> Array:
        if readings.unreadable.any():
            raise InputError(self._not_a_number(column, readings, options))
        if readings.dashes.any():
            self.warnings.append(
                f"{self.where(_first(readings.dashes), column)} is a dash, which counts as "
                "missing; if dashes stand for zero, write 0"
            )
        own = readings.marks
        above = (self.marks_above or {}).get(self.names[column], frozenset())
        if above and own - above and options.decimal is None:
            raise InputError(
                f"{self.where(_first(readings.using(*own - above)), column)} has another decimal "
                f"mark than the lines above it; {_SET_DECIMAL}"
            )
        mark = self._decimal_mark(column, readings, own or above, marks, options)
        if self.marks_above is not None:
            self.marks_above[self.names[column]] = above.union(own, mark or "")
        return readings.values(mark or ".")

    def _decimal_mark(
        self,
        column: int,
        readings: Readings,
        shown: frozenset[str],
        marks: "_FileMarks",
        options: Options,
    ) -> str | None:
        """For the cells with two readings, if there are any. `shown` is by the column itself."""
        if not readings.ambiguous.any():
            return None
        if len(shown) == 1:
            return min(shown)
        if options.decimal is not None:
            return options.decimal
        question = (
            f"{self.where(_first(readings.ambiguous), column)} has a mark before three digits, "
            f"which may set off decimals or thousands; {_SET_DECIMAL}"
        )
        if shown or readings.ambiguous_marks != (marks.shown() or {"."}):
            raise InputError(question)
        if self.commas_likely and not marks.shown():
            self.warnings.append(f"{question} (taken as decimals)")
        return min(readings.ambiguous_marks)

    def _not_a_number(self, column: int, readings: Readings, options: Options) -> str:
        row = _first(readings.unreadable)
        if self.only_ascii_is_sure and not self._columns[column][row].isascii():
            return f"{self.where(row, column)} {ENCODING_ADVICE}"
        if np.isnan(readings.values(".")).all() and not options.scoring:
            advice = advice_on_column(self, column, self._columns[column], options)
        elif durations := advice_on_durations(self._columns[column].slice(row, 1), options):
            advice = f"{durations}; or correct it"
        else:
            advice = f"correct it, or list it under {option('missing_values')}"
            if options.on_missing == "error":
                advice += f" and set {option('on_missing')} to drop"
            if self.lines is not None:
                advice += f", or list the line under {option('skip_lines')}"
        return f"{self.where(row, column)} is not a number; {self.advice_on(row, advice)}"

    def labels(self, column: int, options: Options, purpose: Purpose = "levels") -> Labels:
        return self.spellings(column).labels(self.names, column, options, purpose)

    def texts(self, column: int) -> list[str]:
        return self._as_texts(column).to_list()

    def _as_texts(self, column: int) -> pl.Series:
        if not may_hold_labels(self._columns[column]):
            raise InputError(f"column '{self.names[column]}' holds neither text nor numbers")
        return _as_text(self._columns[column]).fill_null("")

    def spellings(self, column: int) -> Spellings:
        text = self._as_texts(column)
        values = text.unique(maintain_order=True)
        codes = text.cast(pl.Enum(values)).to_physical().to_numpy().astype(np.intp)
        if self.only_ascii_is_sure:
            foreign = text.str.contains(r"[^\x00-\x7f]").to_numpy()
            if foreign.any():
                raise InputError(f"{self.where(_first(foreign), column)} {ENCODING_ADVICE}")
        typed = self._columns[column].dtype != pl.String
        # A folder's name, as in region=NA, has its own word for null.
        has_nulls = self.has_nulls or column >= self._own_width
        return Spellings(values.to_list(), codes, typed, has_nulls, self.codebooks.get(column))

    def distinct_cells(self, column: int) -> pl.Series:
        cells = self._columns[column]
        return _as_text(cells.unique()) if may_hold_labels(cells) else pl.Series([""])

    def lines_with_last_cell_empty(self) -> Indices:
        if self.lines is None or not self._columns:
            return np.empty(0, dtype=np.intp)
        empty: Mask = (self._columns[-1].fill_null("") == "").to_numpy()
        return self.lines[empty]

    def count_distinct(self, column: int, options: Options) -> int:
        # Merging spellings costs a Python call for each, and matters only when there are few.
        cells = self._columns[column]
        spellings = cells.n_unique() if may_hold_labels(cells) else 0
        return spellings if spellings > 50 else super().count_distinct(column, options)

    def has_numbers(self, column: int) -> bool:
        values = self._columns[column]
        book = self.codebooks.get(column)
        if book is not None and book.is_category and book.labels:
            return False
        if values.dtype != pl.String:
            return values.dtype.is_numeric() or values.dtype == pl.Boolean
        if values.cast(pl.Float64, strict=False).is_not_nan().any():
            return True
        return not np.isnan(read_numerals(values, Options()).values(".")).all()

    def check_name(self, column: int) -> None:
        if self.only_ascii_is_sure and not self.names[column].isascii():
            raise InputError(f"the name of column {column + 1} {ENCODING_ADVICE}")


class _FileMarks:
    """Which decimal marks the columns in use show. Worked out only if some cell is in doubt."""

    def __init__(self, series: list[pl.Series], columns: Sequence[int], options: Options) -> None:
        self._texts = [series[column] for column in columns if series[column].dtype == pl.String]
        self._options = options
        self._shown: frozenset[str] | None = None

    def shown(self) -> frozenset[str]:
        if self._shown is None and self._texts:
            rows = max(1, _BLOCK_CELLS // 16 // len(self._texts))
            sample = pl.concat([text.head(rows) for text in self._texts])
            self._shown = read_numerals(sample, self._options).marks
        return self._shown or frozenset()


def _as_text(cells: pl.Series) -> pl.Series:
    return cells.dt.to_string("polars") if cells.dtype == pl.Duration else cells.cast(pl.String)


def _may_hold_numbers(cells: pl.Series) -> bool:
    return cells.dtype.is_numeric() or cells.dtype in (pl.String, pl.Boolean, pl.Null)


def _plainly_missing(cells: pl.Series, unread: Mask) -> bool:
    if cells.dtype != pl.String:
        return True
    return set(cells.gather(np.flatnonzero(unread)).unique()) <= {None, *MISSING}


def _labelled_as_summaries(columns: list[pl.Series]) -> set[int]:
    # A word that repeats is a level, such as the rating `average`.
    return {
        row
        for cells in columns[:COLUMNS_SEARCHED]
        if cells.dtype == pl.String
        for row in range(max(1, len(cells) - FOOTER_ROWS), len(cells))
        if is_summary_label(cells[row] or "") and (cells == cells[row]).sum() == 1
    }


def _first(mask: Mask) -> int:
    return int(mask.argmax())


def cell_text(cell: object) -> str:
    """A typed cell as text that reads back as the same value."""
    if isinstance(cell, str):
        return cell
    if cell is None:
        return ""
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        number = float(cell)
        if number.is_integer() and abs(number) < 2**53:
            return str(int(number))
        # The exponent keeps a true 1.234 from being mistaken for a grouped 1234.
        return f"{number!r}e0" if "e" not in repr(number) and "." in repr(number) else repr(number)
    return str(cell)


def text_column(cells: Iterable[object]) -> pl.Series:
    try:
        return pl.Series([cell_text(cell) for cell in cells], dtype=pl.String)
    except (TypeError, ValueError):
        raise InputError("a cell holds text that is not valid Unicode") from None
