"""The result of `describe`."""

from typing import Literal

from dfal.result.base import StudyResult


class DescriptionResult(StudyResult):
    """A paper's first table."""

    kind: Literal["describe"] = "describe"
