"""A table that stays in its files: a large file, or many. It is read in pieces when asked."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import compress

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.cells.labels import Labels, Purpose
from dfal_workers.data.names import Names, some
from dfal_workers.data.source import Options, Source
from dfal_workers.data.storage.base import Stored
from dfal_workers.data.tables.folder import (
    NARROW,
    FilePiece,
    Folder,
    Parts,
    for_every_file,
    in_file,
    named_in_errors,
)
from dfal_workers.data.tables.frame import FrameTable, text_column
from dfal_workers.data.tables.joined_labels import JoinedLabels
from dfal_workers.data.tables.pages import GrowingMatrix
from dfal_workers.data.tables.summary_rows import COLUMNS_SEARCHED, ends_with_sums
from dfal_workers.data.tables.table import Matrix, Table
from dfal_workers.errors import InputError, option

_MOST_DISTINCT = 1000
"""A preview need only know that a column has more values than a category."""
_PLACE = re.compile(r"(line|row) \d+")
RowFilter = Callable[[FrameTable], Mask]


class JoinedTable(Table):
    """Its columns are the first file's, and are found by name in the others."""

    def __init__(
        self, folder: Folder, head: FrameTable, source: Source, is_divisible: bool
    ) -> None:
        super().__init__(head.names, 0)
        self.is_divisible = is_divisible
        """Whether it is one file, of which some parts can be read alone."""
        self._folder = folder
        self._head = head
        self._source = source
        self.repeats = head.repeats
        self.warnings = list(head.warnings)
        self.lines = head.lines
        self.indexes = head.indexes
        self.stored_categories = head.stored_categories
        count = len(folder.files)
        self.form = head.form if count == 1 else f"{count} files of {head.form}"
        self._parts: Parts | None = None
        self._keeps: RowFilter | None = None
        self._unreadable: InputError | None = None
        self._held: list[FilePiece] | None = None
        self._rows: _Rows | None = None
        self._labels: dict[int, JoinedLabels] = {}
        self._further_columns: set[str] = set()

    def narrowed(self, parts: Parts | None = None, keeps: RowFilter | None = None) -> "JoinedTable":
        """Only some parts of its one file, or the rows that pass a test of `split.by`."""
        table = copy(self)
        table._parts = parts
        table._keeps = keeps
        return table

    @property
    def height(self) -> int:
        return self._counted.height

    @property
    def part_starts(self) -> Indices:
        """The first row of each part that it was narrowed to, and its height."""
        return np.searchsorted(self._counted.numbers, self._counted.bounds)

    def is_shorter_than(self, count: int) -> bool:
        rows = 0
        return not any((rows := rows + one.table.height) >= count for one in self._pieces([]))

    def has_column(self, name: str) -> bool:
        return any(n.find(name) is not None for n in (self.names, Names((*self._further_columns,))))

    def keep_in_memory(self) -> None:
        self._held = list(self._pieces(None))

    def conceal(self, unreadable: InputError) -> None:
        super().conceal(unreadable)
        self._unreadable = unreadable

    def gather(
        self, features: Sequence[int], others: list[int], labelled: list[int], options: Options
    ) -> tuple[Matrix, list[Array]]:
        numeric = [*features, *others]
        width = len(features)
        matrix = GrowingMatrix(width)
        vectors = [GrowingMatrix(1) for _ in others]
        labels = {column: JoinedLabels() for column in labelled}
        rows = _Rows()
        wanted = self.names.pick([*numeric, *labelled])
        places = _Places()
        for piece in self._pieces([*numeric, *labelled]):
            table = piece.table
            with named_in_errors(piece.file if self.names_rows else _NAMELESS):
                if table.names.listed != places.names:
                    places = self._places(table, wanted, options)
                self._refuse_new_categories(table, features, options)
                block = table.numbers(places.columns[: len(numeric)], options)
                kept = self._kept(piece)
                for column, place in zip(labelled, places.columns[len(numeric) :], strict=True):
                    labels[column].add(piece.file, table.spellings(place), kept)
            if piece.is_whole and ends_with_sums(block.T[:COLUMNS_SEARCHED]):
                table.summary_rows.add(table.height - 1)
            block = block if kept.all() else block[kept]
            matrix.append(block[:, :width])
            for place, vector in enumerate(vectors, width):
                vector.append(block[:, place, None])
            self._source.check_size(8 * len(numeric) * matrix.height)
            self._take_notes(piece)
            rows.add(piece, kept)
        self._labels = self._labels | labels
        self._rows = rows
        self.summary_rows.update(rows.summaries)
        return matrix.matrix(), [vector.matrix()[:, 0] for vector in vectors]

    def numbers(self, columns: Sequence[int], options: Options) -> Matrix:
        return self.gather(columns, [], [], options)[0]

    def labels(self, column: int, options: Options, purpose: Purpose = "levels") -> Labels:
        if column not in self._labels:
            self.gather([], [], [column], _without_checks(options))
        return self._labels[column].labels(self.names, column, options, purpose)

    def texts(self, column: int) -> list[str]:
        wanted = self.names.pick([column])
        texts: list[str] = []
        for piece in self._pieces([column]):
            [place] = self._places(piece.table, wanted, Options(features=())).columns
            texts += compress(piece.table.texts(place), self._kept(piece))
        return texts

    def numbers_in_files(self) -> Indices:
        return self._counted.numbers

    def has_numbers(self, column: int) -> bool:
        return self._head.has_numbers(column) or column in self._glance[0]

    def holds_text(self, column: int) -> bool:
        """The first rows decide, if they have any value."""
        return self._head.holds_text(column) or super().holds_text(column)

    def count_distinct(self, column: int, options: Options) -> int:
        """It stops counting past a thousand."""
        cells = text_column(self._glance[1][column])
        return FrameTable([cells], [self.names[column]]).count_distinct(0, options)

    def begins_with_more(self, column: int, count: int, options: Options) -> bool:
        return self._head.begins_with_more(column, count, options)

    def check_name(self, column: int) -> None:
        self._head.check_name(column)

    def place(self, row: int) -> str:
        if not self.names_rows:
            return super().place(row)
        file, by_line = self._counted.origins[bisect_right(self._counted.starts, row) - 1]
        place = f"{'line' if by_line else 'row'} {self._counted.numbers[row]}"
        return f"{place} of file '{file.name}'" if file.name else place

    def how_to_leave_out(self) -> str:
        usual = super().how_to_leave_out()
        return for_every_file(usual) if self._folder.files[0].name else usual

    @property
    def _counted(self) -> "_Rows":
        if self._rows is None:
            self.gather([], [], [], _without_checks(self._source.options))
        assert self._rows is not None
        return self._rows

    @cached_property
    def _glance(self) -> tuple[set[int], list[set[str | None]]]:
        """In one pass: the columns that hold a number, and the first distinct cells of each."""
        numeric = set[int]()
        rows = _Rows()
        distinct: list[set[str | None]] = [set() for _ in self.names]
        for piece in self._pieces(None):
            rows.add(piece, self._kept(piece))
            for column, place in enumerate(map(piece.table.names.find, self.names)):
                if place is None:
                    continue
                if column not in numeric and piece.table.has_numbers(place):
                    numeric.add(column)
                if len(distinct[column]) <= _MOST_DISTINCT:
                    cells = piece.table.distinct_cells(place).head(_MOST_DISTINCT + 1)
                    distinct[column].update(cells.to_list())
        self._rows = self._rows or rows
        return numeric, distinct

    def _pieces(self, columns: list[int] | None) -> Iterator[FilePiece]:
        wanted = None if columns is None else self.names.pick(columns)
        try:
            for piece in self._held or self._folder.pieces(wanted, self._parts):
                if self._unreadable is not None:
                    piece.table.conceal(self._unreadable)
                yield piece
        except InputError as error:
            raise self._unreadable or error from None

    def _kept(self, piece: FilePiece) -> Mask:
        numbers = piece.table.row_numbers()
        kept = (piece.bounds[0] <= numbers) & (numbers < piece.bounds[-1])
        return kept if self._keeps is None else kept & self._keeps(piece.table)

    def _places(self, table: FrameTable, wanted: Names, options: Options) -> "_Places":
        first = f"'{self._folder.files[0].name}'" if self.names_rows else "the first file"
        found = [table.names.find(name) for name in wanted]
        if absent := [name for name, place in zip(wanted, found, strict=True) if place is None]:
            advice = f"list it under {option('exclude')}, or {NARROW}"
            raise InputError(f"there is no column {some(absent)}, which {first} has; {advice}")
        further = [name for name in table.names if self.names.find(name) is None]
        self._further_columns.update(further)
        excluded = Names(tuple(dict.fromkeys(options.exclude)))
        unplanned = [n for n in further if excluded.find(n) is None and n not in table.indexes]
        if unplanned and options.features is None and self.names_rows:
            advice = f"list it under {option('exclude')}, or {NARROW}"
            raise InputError(f"{first} lacks this file's column {some(unplanned)}; {advice}")
        return _Places(table.names.listed, [place for place in found if place is not None])

    def _refuse_new_categories(
        self, table: FrameTable, features: Sequence[int], options: Options
    ) -> None:
        for name in () if options.scoring else table.stored_categories - self.stored_categories:
            column = self.names.find(name)
            if column is None or self.names[column] in self.stored_categories:
                continue
            if column in features and not options.reads_as_numbers(name):
                advice = f"list it under {option('categorical')} or {option('numeric')}"
                raise InputError(
                    f"column '{name}' is stored as a category, but not in the first file; {advice}"
                )

    def _take_notes(self, piece: FilePiece) -> None:
        """A warning is given once, for the first place at which it applies."""
        if piece.table.encoding_doubt and self.encoding_doubt is None and self.names_rows:
            self.encoding_doubt = in_file(piece.file, piece.table.encoding_doubt)
        for warning in piece.table.warnings:
            gist = _PLACE.sub("", warning).replace(option("skip_lines"), "")
            if not any(_PLACE.sub("", given).endswith(gist) for given in self.warnings):
                self.warnings.append(in_file(piece.file, warning) if self.names_rows else warning)


_NAMELESS = Stored("", 0)


def _without_checks(options: Options) -> Options:
    """For a pass that chooses no features, and so minds no further column."""
    return Options(features=(), match_case=options.match_case)


class _Places:
    """Where the wanted columns stand in pieces with these names."""

    def __init__(self, names: object = None, columns: Sequence[int] = ()) -> None:
        self.names = names
        self.columns = columns


class _Rows:
    """Where each row came from."""

    def __init__(self) -> None:
        self.height = 0
        self._numbers = GrowingMatrix(1)
        self.starts: list[int] = []
        self.origins: list[tuple[Stored, bool]] = []
        self.summaries: list[int] = []
        self.bounds: Sequence[int] = ()

    @property
    def numbers(self) -> Indices:
        return self._numbers.matrix()[:, 0].view(np.intp)

    def add(self, piece: FilePiece, kept: Mask) -> None:
        table = piece.table
        self.bounds = piece.bounds
        self.starts.append(self.height)
        self.origins.append((piece.file, table.lines is not None))
        summaries = (row for row in table.summary_rows if kept[row])
        self.summaries += [self.height + int(kept[:row].sum()) for row in summaries]
        self._numbers.append(table.row_numbers()[kept, None].view(np.float64))
        self.height = self._numbers.height
