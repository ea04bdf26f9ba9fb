"""The result of `validate`."""

from typing import Literal

from dfal.result.base import StudyResult


class ValidationResult(StudyResult):
    """A stored model's scores and calibration on other rows."""

    kind: Literal["validate"] = "validate"
