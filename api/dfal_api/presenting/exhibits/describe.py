"""The tables of `describe`, as journals print them."""

import math
from collections.abc import Iterator

from dfal.csv_text import csv_text
from dfal.result.description import (
    CategoricalColumn,
    DescriptionResult,
    FirstTable,
    NumericColumn,
    RowSummary,
)
from dfal_api.presenting.exhibits.base import Exhibit

_NULL = "–"
_SIDE_BY_SIDE = 8
"""Sites or groups in one table."""
_MOST_TABLES = 3
_DIGITS = 3
"""Of a column's spread. Its other figures get as many decimals."""


def title(result: DescriptionResult) -> str:
    rows = result.site_rows
    if not rows:
        return "Description"
    return (
        f"Description of {sum(rows.values()):,} rows at {len(rows):,} site{'s' * (len(rows) > 1)}"
    )


def exhibits(result: DescriptionResult) -> list[Exhibit]:
    table = result.description
    if table is None:
        return []
    heading = "All rows" if table.by is None else f"By {table.by}"
    shown = _tables(heading, table, table.by_group or {}, table.differences)
    if table.by_site is not None and len(table.by_site) > 1:
        shown += _tables("By site", table, table.by_site, None)
    return shown


def _tables(
    heading: str,
    table: FirstTable,
    parts: dict[str, RowSummary],
    differences: dict[str, float | None] | None,
) -> list[Exhibit]:
    named = list(parts.items())
    most = _SIDE_BY_SIDE * _MOST_TABLES
    shown = []
    for start in range(0, min(max(len(named), 1), most), _SIDE_BY_SIDE):
        page = [("overall", table.overall), *named[start : start + _SIDE_BY_SIDE]]
        lines = _lines(table, page, differences)
        notes = ["Percentages are of the values that are present, and for missing, of the rows."]
        notes += ["SMD is the absolute standardized difference."] * (differences is not None)
        if any(_NULL in cell for line in lines[1:] for cell in line[2:]):
            notes.append(f"{_NULL} is a figure that is hidden, or that the rows cannot give.")
        if start + _SIDE_BY_SIDE == most < len(named):
            notes.append(f"The result and its CSV have {len(named) - most:,} more.")
        own = heading if start == 0 else f"{heading}, continued"
        shown.append(Exhibit(title=own, table=lines, labels=2, note=" ".join(notes)))
    return shown


def _lines(
    table: FirstTable,
    page: list[tuple[str, RowSummary]],
    differences: dict[str, float | None] | None,
) -> list[list[str]]:
    parts = [part for _, part in page]
    last = [] if differences is None else [""]
    lines = [
        ["column", "", *(name for name, _ in page), *["SMD"] * len(last)],
        ["rows", "n", *(_count(part.rows) for part in parts), *last],
    ]
    for name in table.overall.columns:
        figures = _figures(name, parts, name in table.binary)
        own = [["", label, *cells, *last] for label, cells in figures]
        own[0][0] = name
        if differences is not None:
            own[0][-1] = _number(differences[name], ".3f")
        lines += own
    return lines


def _figures(name: str, parts: list[RowSummary], is_binary: bool) -> list[tuple[str, list[str]]]:
    """One column's lines, each with a cell for every part. The first part is all the rows."""
    columns = [part.columns[name] for part in parts]
    present = [_less(part.rows, part.columns[name].missing) for part in parts]
    numeric = [column for column in columns if isinstance(column, NumericColumn)]
    categorical = [column for column in columns if isinstance(column, CategoricalColumn)]
    lines = []
    if is_binary:
        ones = map(_ones, numeric, present)
        lines.append(("1, n (%)", list(map(_share, ones, present))))
    elif numeric:
        form = _number_form(numeric)
        lines.append(("mean (SD)", [_mean(column, form) for column in numeric]))
        lines.append(("median [Q1, Q3]", [_median(column, form) for column in numeric]))
    for level in categorical[0].counts if categorical else ():
        counts = [column.counts[level] for column in categorical]
        lines.append((f"{level}, n (%)", list(map(_share, counts, present))))
    if columns[0].missing != 0 or not lines:
        missing = [_share(part.columns[name].missing, part.rows) for part in parts]
        lines.append(("missing, n (%)", missing))
    return lines


def _less(rows: int | None, missing: int | None) -> int | None:
    return None if rows is None or missing is None else rows - missing


def _ones(column: NumericColumn, present: int | None) -> int | None:
    if present is None or column.mean is None:
        return 0 if present == 0 else None
    return round(column.mean * present)


def _number_form(columns: list[NumericColumn]) -> str:
    """One for the whole column, so that its figures line up."""
    size = max(abs(column.mean or column.median or 0) for column in columns)
    first = columns[0]
    # One far outlier must not round the quartiles away.
    middle = None if first.q1 is None or first.q3 is None else first.q3 - first.q1
    spread = min(filter(None, (first.sd, middle)), default=size or 1)
    decimals = _DIGITS - 1 - math.floor(math.log10(spread))
    if max(size, spread) < 1e-4 or max(size, spread) >= 1e15:
        more = max(0, round(math.log10(max(size, spread) / spread)))
        return f".{min(_DIGITS - 1 + more, 15)}e"
    return f",.{min(max(decimals, 0), 15)}f"


def _number(value: float | None, form: str) -> str:
    return _NULL if value is None else format(value, f"z{form}")


def _mean(column: NumericColumn, form: str) -> str:
    if column.mean is None:
        return _NULL
    return f"{_number(column.mean, form)} ({_number(column.sd, form)})"


def _median(column: NumericColumn, form: str) -> str:
    median, q1, q3 = (_number(value, form) for value in (column.median, column.q1, column.q3))
    return _NULL if median == q1 == q3 == _NULL else f"{median} [{q1}, {q3}]"


def _count(count: int | None) -> str:
    return _NULL if count is None else f"{count:,}"


def _share(count: int | None, total: int | None) -> str:
    return (
        f"{count:,} ({100 * count / total:.1f})" if count is not None and total else _count(count)
    )


def as_csv(result: DescriptionResult) -> str:
    """One figure a line. A null is an empty cell."""
    header = ["scope", "name", "column", "statistic", "level", "value"]
    return csv_text(header, _csv_lines(result.description) if result.description else [])


def _csv_lines(table: FirstTable) -> Iterator[tuple[object, ...]]:
    scopes = {"overall": {"": table.overall}, "group": table.by_group, "site": table.by_site}
    for scope, parts in scopes.items():
        for part_name, part in (parts or {}).items():
            yield scope, part_name, "", "rows", "", part.rows
            for name, column in part.columns.items():
                figures = column.model_dump()
                for level, count in figures.pop("counts", {}).items():
                    yield scope, part_name, name, "count", level, count
                for statistic, value in figures.items():
                    yield scope, part_name, name, statistic, "", value
    for name, difference in (table.differences or {}).items():
        yield "overall", "", name, "standardized_difference", "", difference
