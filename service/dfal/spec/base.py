"""What all parts of a spec have in common."""

import difflib
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictInt, model_validator


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _as_name(value: object) -> object:
    # YAML reads `target: 2020` and `name: 1` as numbers.
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_a_flag)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_a_flag)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_not_a_flag)]
Count = Annotated[int, Field(ge=1, le=2**53), BeforeValidator(_not_a_flag)]
Seed = Annotated[int, Field(ge=0, le=2**53), BeforeValidator(_not_a_flag)]
Name = Annotated[str, Field(min_length=1, max_length=1000), BeforeValidator(_as_name)]
Feature = Annotated[StrictInt, Field(ge=0)] | str
"""A feature's name, or its position from 0."""


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Callable[[Any], Any]) -> Any:
        return _fail_fast(handler(source))

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(_unknown_key(str(key)[:100], list(cls.model_fields)))
        return given


def _fail_fast(schema: Any) -> Any:
    """Stop at a list's first bad item. An error for each of millions would exhaust memory."""
    if isinstance(schema, dict):
        if schema.get("type") in ("list", "dict"):
            schema["fail_fast"] = True
        for key, part in schema.items():
            if key not in ("metadata", "default"):
                _fail_fast(part)
    elif isinstance(schema, list | tuple):
        for part in schema:
            _fail_fast(part)
    return schema


def _unknown_key(key: str, valid: list[str]) -> str:
    nearest = difflib.get_close_matches(key, valid, n=1, cutoff=0.5)
    hint = f"did you mean '{nearest[0]}'?" if nearest else f"the keys here are {', '.join(valid)}"
    return f"unknown key '{key}'; {hint}"
