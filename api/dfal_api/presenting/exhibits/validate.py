"""The tables and figures of `validate`."""

from dfal.result.validation import ValidationResult
from dfal_api.presenting.exhibits.base import Exhibit


def title(result: ValidationResult) -> str:
    raise NotImplementedError


def exhibits(result: ValidationResult) -> list[Exhibit]:
    raise NotImplementedError


def as_csv(result: ValidationResult) -> str:
    raise NotImplementedError
