"""The result of `describe`. A figure is null if the rows cannot give it, or a policy hides it."""

from typing import Literal

from dfal.result.base import ResultPart, StudyResult


class NumericColumn(ResultPart):
    """Of the values that are present. The quartiles are R's type 7, of the pooled rows."""

    missing: int | None
    mean: float | None
    sd: float | None
    q1: float | None
    median: float | None
    q3: float | None


class CategoricalColumn(ResultPart):
    missing: int | None
    counts: dict[str, int | None]


class RowSummary(ResultPart):
    """Of all the rows, or of those of one site or group."""

    rows: int | None
    columns: dict[str, CategoricalColumn | NumericColumn]


class FirstTable(ResultPart):
    overall: RowSummary
    by_site: dict[str, RowSummary] | None = None
    """Null under masks, unless the job compares sites."""
    by: str | None = None
    by_group: dict[str, RowSummary] | None = None
    rows_without_group: int | None = None
    differences: dict[str, float | None] | None = None
    """Absolute standardized differences, if there are two groups."""
    binary: list[str] = []
    """The numeric columns that hold only 0 and 1."""
    left_out: list[str] = []
    """The columns that are not described. The warnings say why."""


class DescriptionResult(StudyResult):
    """A paper's first table."""

    kind: Literal["describe"] = "describe"
    description: FirstTable | None = None
    """Null if the job was cut short."""
