"""The result of `validate`."""

from typing import Literal

from dfal.result.base import ResultPart, StudyResult


class Interval(ResultPart):
    """A 95% confidence interval."""

    lower: float | None = None
    upper: float | None = None
    standard_error: float | None = None
    """Null if the interval is not symmetric."""


class RiskGroup(ResultPart):
    """Rows with similar predictions. The means count the rows' weights."""

    rows: int
    predicted: float | None
    observed: float | None
    lower: float | None
    upper: float | None
    """The two bound a 95% confidence interval of what was observed."""


class RiskAtTime(RiskGroup):
    """Of an event by one time, for all the rows. What was observed is Kaplan and Meier's."""

    observed_over_expected: float | None
    ratio_interval: Interval | None
    groups: list[RiskGroup]
    """By rising risk. They hold the same rows at every time."""


class ValidationResult(StudyResult):
    """A stored model's scores and calibration on other rows."""

    kind: Literal["validate"] = "validate"
    loss: str
    target: str | None
    metrics: dict[str, float | None] = {}
    """Those that mean something for the loss. One is null if these rows cannot support it."""
    intervals: dict[str, Interval] = {}
    """Of the metrics of calibration."""
    site_metrics: dict[str, dict[str, float | None]] | None = None
    site_intervals: dict[str, dict[str, Interval]] | None = None
    """Both are null if sums leave masked, unless the spec has `compare_sites`."""
    calibration: list[RiskGroup] | None = None
    """By rising prediction, if the model predicts a mean."""
    risks: dict[str, RiskAtTime] | None = None
    """Of a Cox model, by each of the spec's `times`."""
