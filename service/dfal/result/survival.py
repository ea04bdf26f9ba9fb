"""The result of `survival`."""

from typing import Literal

from dfal.result.base import StudyResult


class SurvivalResult(StudyResult):
    """Kaplan-Meier curves and the log-rank test."""

    kind: Literal["survival"] = "survival"
