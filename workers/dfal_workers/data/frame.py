"""A table held by Polars, whose columns are text or already typed."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real

import numpy as np
import polars as pl

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.labels import Labels, Purpose, gather_labels
from dfal_workers.data.missing import MISSING
from dfal_workers.data.names import Names, tidy
from dfal_workers.data.numerals import Readings, read_numerals
from dfal_workers.data.source import Options
from dfal_workers.data.summary_rows import COLUMNS_SEARCHED, FOOTER_ROWS, is_summary_label
from dfal_workers.data.table import Matrix, Table, mark_missing
from dfal_workers.errors import InputError, option

_BLOCK_CELLS = 2**21
_PANDAS_INDEX = "__index_level_"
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
        self.marks_above: dict[str, frozenset[str]] | None = None
        """By column, the decimal marks with which earlier pieces of the file were read."""

    def find_summary_rows(self) -> None:
        """For rows that end a file."""
        self.summary_rows = _labelled_as_summaries(self._columns)

    def add_constants(self, values: Mapping[str, str]) -> None:
        """Columns with one value in all rows, unless the table has its own."""
        if new := {name: text for name, text in values.items() if self.names.find(name) is None}:
            self.names = Names((*self.names, *map(tidy, new)))
            cells = (pl.Series([text]).new_from_index(0, self.height) for text in new.values())
            self._columns = [*self._columns, *cells]

    def numbers(self, columns: Sequence[int], options: Options) -> Matrix:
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
                own = readings[count * self.height : (count + 1) * self.height]
                matrix[:, at] = self._settle(columns[at], own, marks, options)
        return mark_missing(matrix, options)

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
                raise InputError(
                    f"column '{self.names[column]}' holds {values.dtype.base_type()} values, "
                    f"not numbers; {self._advice_on_column(column, options)}"
                )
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
            advice = self._advice_on_column(column, options)
        else:
            advice = f"correct it, or list it under {option('missing_values')}"
            if options.on_missing == "error":
                advice += f" and set {option('on_missing')} to drop"
            if self.lines is not None:
                advice += f", or list the line under {option('skip_lines')}"
        return f"{self.where(row, column)} is not a number; {self.advice_on(row, advice)}"

    def _advice_on_column(self, column: int, options: Options) -> str:
        """For a column with no number in it."""
        cells = self._columns[column]
        is_target = column == self.names.find(options.target or "")
        if options.scoring:
            return "the model needs numbers there"
        if column == self.names.find(options.weights or "") or self.role == "w":
            return "weights must be numbers"
        if column in (
            self.names.find(options.offset or ""),
            self.names.find(options.exposure or ""),
        ):
            return "an offset or exposure must be numbers"
        if (is_target or self.role == "y") and cells.dtype == pl.String:
            return (
                f"a target that holds text needs the logistic or multinomial {option('loss')}, "
                f"and if logistic with more than two classes, the positive ones "
                f"under {option('positive')}"
            )
        if is_target:
            return "a target must hold numbers or text"
        if not _may_hold_labels(cells):
            return f"list it under {option('exclude')}"
        holds = "the column holds text, so " if cells.dtype == pl.String else ""
        return f"{holds}list it under {option('categorical')} or {option('exclude')}"

    def labels(self, column: int, options: Options, purpose: Purpose = "levels") -> Labels:
        values, codes, typed = self.spellings(column)
        return gather_labels(values, codes, options, purpose, typed)

    def spellings(self, column: int) -> tuple[list[str], Indices, bool]:
        """The distinct texts, each row's place among them, and whether they were not text."""
        if not _may_hold_labels(self._columns[column]):
            raise InputError(f"column '{self.names[column]}' holds neither text nor numbers")
        text = self._columns[column].cast(pl.String).fill_null("")
        values = text.unique(maintain_order=True)
        codes = text.cast(pl.Enum(values)).to_physical().to_numpy().astype(np.intp)
        if self.only_ascii_is_sure:
            foreign = text.str.contains(r"[^\x00-\x7f]").to_numpy()
            if foreign.any():
                raise InputError(f"{self.where(_first(foreign), column)} {ENCODING_ADVICE}")
        return values.to_list(), codes, self._columns[column].dtype != pl.String

    def distinct_cells(self, column: int) -> pl.Series:
        cells = self._columns[column]
        return cells.unique().cast(pl.String) if _may_hold_labels(cells) else pl.Series([""])

    def lines_with_last_cell_empty(self) -> Indices:
        if self.lines is None or not self._columns:
            return np.empty(0, dtype=np.intp)
        empty: Mask = (self._columns[-1].fill_null("") == "").to_numpy()
        return self.lines[empty]

    def count_distinct(self, column: int, options: Options) -> int:
        # Merging spellings costs a Python call for each, and matters only when there are few.
        spellings = self._columns[column].n_unique()
        return spellings if spellings > 50 else super().count_distinct(column, options)

    def has_numbers(self, column: int) -> bool:
        values = self._columns[column]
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


def polars_table(frame: pl.DataFrame) -> FrameTable:
    columns = [plain_column(one) for one in frame.get_columns() if is_data_column(one.name)]
    table = FrameTable(columns, [column.name for column in columns])
    table.find_summary_rows()
    return table


def is_data_column(name: str) -> bool:
    return bool(name.strip()) and not name.startswith(_PANDAS_INDEX)


def plain_column(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String) if cells.dtype in (pl.Categorical, pl.Enum) else cells


def _may_hold_numbers(cells: pl.Series) -> bool:
    return cells.dtype.is_numeric() or cells.dtype in (pl.String, pl.Boolean, pl.Null)


def _plainly_missing(cells: pl.Series, unread: Mask) -> bool:
    if cells.dtype != pl.String:
        return True
    return set(cells.gather(np.flatnonzero(unread)).unique()) <= {None, *MISSING}


def _may_hold_labels(cells: pl.Series) -> bool:
    return not (cells.dtype.is_nested() or cells.dtype == pl.Binary)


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
