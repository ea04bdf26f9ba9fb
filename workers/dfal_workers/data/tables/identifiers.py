"""Columns that probably say who a row is about. A guess, for a person to confirm."""

from contextlib import suppress

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.source import Options
from dfal_workers.data.tables.personal_names import is_named_like_an_identifier
from dfal_workers.data.tables.table import Table, as_vector
from dfal_workers.errors import InputError

_TELLING_ROWS = 20
"""In fewer, a measurement too may differ in every row."""
_STRAY_SHARE = 0.5
"""Words for each number. With more, the numbers are the strays."""


def why_an_identifier(table: Table, column: int, options: Options, max_levels: int) -> str | None:
    if table.names[column] in table.indexes:
        return "it is a data frame's index"
    if is_named_like_an_identifier(table.names[column]):
        return "its name suggests it"
    with suppress(InputError):
        values = _numbers(table, column, options)
        values = values[~np.isnan(values)]
        unique = len(np.unique(values)) == len(values) >= _TELLING_ROWS
        return (
            "a different whole number in every row" if unique and not (values % 1).any() else None
        )
    with suppress(InputError):
        if table.count_distinct(column, options) > min(max_levels, table.height / 2):
            return "text with many different values"
    return None


def _numbers(table: Table, column: int, options: Options) -> Array:
    """A few stray words do not make text of a column. Raises `InputError` if it is text."""
    try:
        return as_vector(table.numbers([column], options))
    except InputError:
        if not table.has_numbers(column):
            raise
        import polars as pl

        from dfal_workers.data.cells.numerals import read_numerals

        readings = read_numerals(pl.Series(table.texts(column), dtype=pl.String), options)
        values = readings.values(".")
        if readings.unreadable.sum() > _STRAY_SHARE * np.isfinite(values).sum():
            raise
        return values
