"""Parquet, read by Polars from an open file, so that no path is taken for a pattern or a URL."""

from typing import IO

import polars as pl

from dfal_workers.data.frame import FrameTable
from dfal_workers.data.source import Source
from dfal_workers.errors import InputError

_PANDAS_INDEX = "__index_level_"


def read_parquet(stream: IO[bytes], source: Source) -> FrameTable:
    try:
        scan = pl.scan_parquet(stream.read())
        schema = scan.collect_schema()
        source.check_width(len(schema) - 1)
        height = scan.select(pl.len()).collect().item()
        source.check_size(8 * len(schema) * height)
        # Lists and blobs are never features, and the size above says nothing of them.
        unread = [name for name, kind in schema.items() if kind.is_nested() or kind == pl.Binary]
        blanks = [pl.lit(None, dtype=pl.Binary).alias(name) for name in unread]
        frame = scan.with_columns(blanks).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError("the Parquet file is damaged or cut short") from None
    table = polars_table(frame)
    table.form = "Parquet"
    return table


def polars_table(frame: pl.DataFrame) -> FrameTable:
    columns = [
        column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column
        for column in frame.get_columns()
        if column.name.strip() and not column.name.startswith(_PANDAS_INDEX)
    ]
    return FrameTable(columns, [column.name for column in columns])
