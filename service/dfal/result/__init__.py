"""What jobs give. These are stored formats: raise a `format` when its meaning changes."""

from collections.abc import Mapping
from typing import Any

from dfal.result.base import SiteFlow, Status
from dfal.result.description import DescriptionResult
from dfal.result.fit import Estimate, Inference, PathPoint, Result, StatedModel, Validation
from dfal.result.survival import SurvivalResult
from dfal.result.validation import ValidationResult

__all__ = [
    "AnyResult",
    "DescriptionResult",
    "Estimate",
    "Inference",
    "PathPoint",
    "Result",
    "SiteFlow",
    "StatedModel",
    "Status",
    "SurvivalResult",
    "Validation",
    "ValidationResult",
    "parse_result",
]

AnyResult = Result | DescriptionResult | SurvivalResult | ValidationResult

_BY_KIND: dict[str, type[AnyResult]] = {
    "describe": DescriptionResult,
    "survival": SurvivalResult,
    "validate": ValidationResult,
}


def parse_result(stored: Mapping[str, Any]) -> AnyResult:
    """One without a `kind` is of a fit."""
    return _BY_KIND.get(stored.get("kind", "fit"), Result).model_validate(stored)
