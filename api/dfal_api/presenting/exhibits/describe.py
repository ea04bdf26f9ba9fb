"""The tables and figures of `describe`."""

from dfal.result.description import DescriptionResult
from dfal_api.presenting.exhibits.base import Exhibit


def title(result: DescriptionResult) -> str:
    raise NotImplementedError


def exhibits(result: DescriptionResult) -> list[Exhibit]:
    raise NotImplementedError


def as_csv(result: DescriptionResult) -> str:
    raise NotImplementedError
