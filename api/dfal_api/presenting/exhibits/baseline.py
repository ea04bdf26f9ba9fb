"""A Cox model's baseline hazard, for absolute risks."""

from dfal.result import Result
from dfal_api.presenting.exhibits.base import Exhibit


def exhibits(result: Result) -> list[Exhibit]:
    return []
