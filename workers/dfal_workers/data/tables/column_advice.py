"""What to do about a column that was wanted as numbers, and holds none."""

import polars as pl

from dfal_workers.data.cells.durations import has_two_parts, holds_durations
from dfal_workers.data.source import Options
from dfal_workers.data.tables.table import Table
from dfal_workers.errors import option

WRITE_IN_FULL = "write every duration in the column with hours, minutes and seconds, as in 1:30:00"


def may_hold_labels(cells: pl.Series) -> bool:
    return not (cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object))


def advice_on_durations(cells: pl.Series, options: Options) -> str | None:
    if options.scoring:
        return None
    if has_two_parts(cells):
        return f"{WRITE_IN_FULL}, and list it under {option('numeric')} to read them as seconds"
    if holds_durations(cells):
        return f"to read its durations as seconds, list the column under {option('numeric')}"
    return None


def advice_on_column(table: Table, column: int, cells: pl.Series, options: Options) -> str:
    def is_column(name: str | None) -> bool:
        return column == table.names.find(name or "")

    if options.scoring:
        return "the model needs numbers there"
    durations = advice_on_durations(cells, options)
    has_role = table.role or any(map(is_column, options.roles.values()))
    if durations:
        return durations if has_role else f"{durations}; or list it under {option('exclude')}"
    if is_column(options.weights) or table.role == "w":
        return "weights must be numbers"
    if is_column(options.offset) or is_column(options.exposure):
        return "an offset or exposure must be numbers"
    if is_column(options.entry):
        return "times of entry must be numbers"
    if (is_column(options.target) or table.role == "y") and cells.dtype == pl.String:
        return (
            f"a target that holds text needs the logistic or multinomial {option('loss')}, "
            f"and if logistic with more than two classes, the positive ones "
            f"under {option('positive')}"
        )
    if is_column(options.target):
        return "a target must hold numbers or text"
    if not may_hold_labels(cells):
        return f"list it under {option('exclude')}"
    holds = "the column holds text, so " if cells.dtype == pl.String else ""
    return f"{holds}list it under {option('categorical')} or {option('exclude')}"
