"""The result of `survival`."""

from typing import Literal

from dfal.result.base import ChiSquare, ResultPart, StudyResult

Count = int | float
"""Of rows. With weights, it is their sum."""


class SurvivalAt(ResultPart):
    """With its 95% interval. They are null beyond the follow-up, and the interval is at 0."""

    survival: float | None
    lower: float | None
    upper: float | None
    at_risk: Count


class Steps(ResultPart):
    """The curve just after each of its event times, as columns."""

    time: list[float]
    at_risk: list[Count]
    events: list[Count]
    """Since the step before."""
    survival: list[float]
    lower: list[float | None]
    upper: list[float | None]
    thinned: bool
    """Whether there were too many steps to keep. The kept ones are exact."""


class Curve(ResultPart):
    rows: Count
    events: Count
    median: float | None
    median_lower: float | None
    median_upper: float | None
    """Each is null if the curve, or that limit of its interval, stays above one half."""
    at: dict[str, SurvivalAt]
    numbers_at_risk: dict[str, Count]
    """At round times, for the axis of a figure."""
    followed_until: float | None
    """The last time that the job looked at with a row at risk. Follow-up may go on for longer."""
    steps: Steps


class LogRank(ChiSquare):
    observed: dict[str, Count]
    expected: dict[str, float]
    """Events by group, if all had the same hazard."""


class SurvivalResult(StudyResult):
    """Kaplan-Meier curves and the log-rank test."""

    kind: Literal["survival"] = "survival"
    target: str | None = None
    by: list[str] = []
    """The columns whose values make the groups."""
    curves: dict[str, Curve] = {}
    """By group, or the one curve `all`."""
    log_rank: LogRank | None = None
    """If there are several groups."""
