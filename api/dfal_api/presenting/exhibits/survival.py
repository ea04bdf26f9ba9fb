"""The tables and figures of `survival`."""

from dfal.result.survival import SurvivalResult
from dfal_api.presenting.exhibits.base import Exhibit


def title(result: SurvivalResult) -> str:
    raise NotImplementedError


def exhibits(result: SurvivalResult) -> list[Exhibit]:
    raise NotImplementedError


def as_csv(result: SurvivalResult) -> str:
    raise NotImplementedError
