"""Numbers as people write them: 1.5, 1,5, 1 234,5, −2, TRUE.

A numeral such as 1,234 has two readings. Other cells of its column settle which; failing that the
`decimal` option does, or the other columns if they use the same mark for decimals.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.labels import MISSING
from dfal_workers.data.names import fold
from dfal_workers.data.source import Options

_TWO_READINGS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


@dataclass(frozen=True)
class Readings:
    """One column, read with each decimal mark. NaN where a cell has no such reading."""

    point: Array
    comma: Array
    unreadable: Mask
    ambiguous: Mask
    marks: frozenset[str]
    """The decimal marks that cells with only one reading use."""
    ambiguous_marks: frozenset[str]

    def values(self, decimal: str) -> Array:
        first, second = (self.comma, self.point) if decimal == "," else (self.point, self.comma)
        return np.where(np.isnan(first), second, first)


def read_numerals(column: pl.Series, options: Options) -> Readings:
    text = column.fill_null("").str.normalize("NFKC").str.replace_all("−", "-", literal=True)
    # NFKC would turn 10² into 102.
    raised = column.fill_null("").str.contains(r"\p{No}").to_numpy()
    text = text.str.strip_chars().str.strip_chars("\x00\u200b\ufeff")
    lower = text.str.to_lowercase()
    markers = [fold(marker) for marker in options.missing_values if isinstance(marker, str)]
    missing = (text.is_in(MISSING) | lower.is_in([*markers, "nan", "-nan"])).to_numpy()
    text = lower.replace({"true": "1", "false": "0"})
    point = np.where(missing | raised, np.nan, _read(text, decimal=".", thousands=","))
    comma = np.where(missing | raised, np.nan, _read(text, decimal=",", thousands="."))
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    ambiguous = text.str.contains(_TWO_READINGS).to_numpy() & ~missing
    shown = {".": no_comma & ~no_point, ",": no_point & ~no_comma}
    unsure = text.filter(pl.Series(ambiguous))
    return Readings(
        point,
        comma,
        unreadable=no_point & no_comma & ~missing,
        ambiguous=ambiguous,
        marks=frozenset(mark for mark, cells in shown.items() if cells.any()),
        ambiguous_marks=frozenset(m for m in ".," if unsure.str.contains(m, literal=True).any()),
    )


def _read(text: pl.Series, decimal: str, thousands: str) -> Array:
    gap = f"[{thousands} '’]"
    grouped = rf"^[+-]?[1-9][0-9]{{0,2}}({gap}[0-9]{{3}})+([{decimal}][0-9]*)?$"
    cell = pl.col("cell")
    plain = pl.when(cell.str.contains(grouped)).then(cell.str.replace_all(gap, "")).otherwise(cell)
    number = plain.str.replace(decimal, ".", literal=True).cast(pl.Float64, strict=False)
    readable = pl.when(~plain.str.contains(thousands, literal=True)).then(number)
    return text.to_frame("cell").select(readable).to_series().to_numpy()
