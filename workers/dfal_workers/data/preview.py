"""A look at a table's columns, to help its owner choose the target and the categories."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.cells.labels import Labels, Purpose
from dfal_workers.data.formats.opening import read_table
from dfal_workers.data.source import Label, Options, Source
from dfal_workers.data.tables.identifiers import why_an_identifier
from dfal_workers.data.tables.table import Table, as_vector
from dfal_workers.errors import InputError
from dfal_workers.records import Record

_MOST_LEVELS = 40
"""As many as a menu can offer."""
_MOST_TEXTS = 20_000
"""Each different text costs a Python call, so the gaps among more are not counted."""
_MOST_COLUMNS = 2000
"""Nobody chooses among more by hand."""


class Preview(Record):
    name: str
    numeric: bool
    """Whether any cell is a number."""
    distinct: int
    """Different values, not counting missing ones."""
    stored_category: bool
    is_index: bool
    proportions: bool
    """Whether it is a target with weights, and all its values lie between 0 and 1."""
    fractions: bool
    """Whether some of those lie strictly between."""


class ColumnProfile(Preview):
    missing: int | None
    levels: list[Label] | None
    identifier: str | None
    problem: str | None


class TableProfile(Record):
    height: int
    width: int
    form: str
    named: bool
    """False for LIBSVM and npz files, and for rows that come with their `y`."""
    lacks_header: bool
    columns: list[ColumnProfile]


def preview_columns(source: Source) -> tuple[int, list[Preview]]:
    """The number of rows, and the named columns. LIBSVM and npz files have none."""
    with source.named_in_errors():
        table = read_table(source, None)
    columns = range(len(table.names) if table.y is None else 0)
    return table.height, [_preview(table, column, source.options) for column in columns]


def preview_target(source: Source) -> list[Preview]:
    """As the expressions leave it: perhaps computed, and only in the cohort. Empty if absent."""
    from dfal_workers.data.design.model_frame import model_frame

    with source.named_in_errors():
        table, options = model_frame(read_table(source, None), source.options)
        column = table.names.find(options.target or "")
        return [] if column is None else [_preview(table, column, options)]


def profile_table(source: Source) -> TableProfile:
    """It quotes values, so it is only for rows that the caller brought."""
    from dfal_workers.data.tables.header import numeric_share

    table = read_table(source, None)
    options = source.options
    named = table.y is None
    width = len(table.names)
    guessed = named and table.lines is not None and options.columns is None
    listed = range(width if named and width <= _MOST_COLUMNS else 0)
    return TableProfile(
        table.height,
        width,
        table.form,
        named,
        guessed and numeric_share(list(table.names)) >= 0.5,
        [_profile(table, column, options) for column in listed],
    )


def renaming(source: Source, new_names: Mapping[str, str]) -> Options:
    """Options that skip the file's header, and name its columns with these changes."""
    table = read_table(source, None)
    if table.y is not None or table.lines is None or not table.height:
        raise InputError("only a text file's or a workbook's columns can be renamed here")
    names = list(table.names)
    for old, new in new_names.items():
        if (column := table.names.find(old)) is None:
            raise InputError(f"there is no column '{old}' to rename")
        names[column] = new
    skipped = tuple(sorted({*range(1, int(table.lines[0])), *source.options.skip_lines}))
    # The reader drops a first column of row names, which needs a name here all the same.
    for columns in (tuple(names), ("Unnamed: 0", *names)):
        options = replace(source.options, columns=columns, skip_lines=skipped)
        with suppress(InputError):
            again = read_table(replace(source, options=options), None)
            if list(again.names) == names and _contents(again, options) == _contents(
                table, options
            ):
                return options
    raise InputError("the file cannot be read under those names; rename the column in the file")


def _contents(table: Table, options: Options) -> list[int]:
    columns = range(len(table.names))
    return [table.height, *(_preview(table, column, options).distinct for column in columns)]


def _preview(table: Table, column: int, options: Options) -> Preview:
    try:
        distinct = table.count_distinct(column, options)
    except InputError:
        distinct = table.height
    shares = _proportions(table, column, options)
    return Preview(
        table.names[column],
        table.has_numbers(column) or options.reads_as_numbers(table.names[column]),
        distinct,
        stored_category=table.names[column] in table.stored_categories,
        is_index=table.names[column] in table.indexes,
        proportions=shares is not None,
        fractions=shares is not None and bool((shares % 1).any()),
    )


def _proportions(table: Table, column: int, options: Options) -> Array | None:
    if options.weights is None or column != table.names.find(options.target or ""):
        return None
    try:
        values = as_vector(table.numbers([column], options))
    except InputError:
        return None
    values = values[~np.isnan(values)]
    return values if ((values >= 0) & (values <= 1)).all() else None


def _in_order(labels: Labels) -> list[Label]:
    if labels.ranks is None:
        return labels.spellings
    return [labels.spellings[at] for at in np.argsort(labels.ranks).tolist()]


def _profile(table: Table, column: int, options: Options) -> ColumnProfile:
    seen = _preview(table, column, options)
    numeric = seen.numeric and not seen.stored_category
    missing = None
    levels = None
    problem = None
    try:
        if seen.distinct <= (_MOST_LEVELS if numeric else _MOST_TEXTS):
            purpose: Purpose = "classes" if numeric or not seen.distinct else "levels"
            labels = table.labels(column, options, purpose)
            missing = int((labels.codes < 0).sum())
            levels = _in_order(labels) if seen.distinct <= _MOST_LEVELS else None
        if numeric:
            missing = int(np.isnan(as_vector(table.numbers([column], options))).sum())
    except InputError as error:
        problem = str(error)
    identifier = why_an_identifier(table, column, options, _MOST_LEVELS)
    return ColumnProfile(
        **vars(seen), missing=missing, levels=levels, identifier=identifier, problem=problem
    )
