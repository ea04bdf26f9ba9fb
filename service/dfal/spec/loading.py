"""From a file or a mapping to a `Spec`, with errors that name the key."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from dfal.spec.base import Section
from dfal.spec.data import Data
from dfal.spec.problem import Spec
from dfal_workers.errors import InputError, option
from dfal_workers.syntax import parse_document

_ERRORS_SHOWN = 5
_Section = TypeVar("_Section", bound=Section)


def parse_spec(given: object) -> Spec:
    if isinstance(given, Spec):
        return given
    if not isinstance(given, Mapping):
        raise InputError("a spec is a mapping with keys such as 'nodes' and 'loss'")
    return _validated(Spec, given)


def parse_options(given: Mapping[str, Any]) -> Data:
    """The keys of a `data` section, given on their own."""
    return _validated(Data, given)


def _validated(section: type[_Section], given: Mapping[str, Any]) -> _Section:
    try:
        return section.model_validate(dict(given))
    except ValidationError as error:
        lines = dict.fromkeys(_describe(given, fault) for fault in error.errors()[:_ERRORS_SHOWN])
        raise InputError("; ".join(lines)) from None


def read_spec_file(path: Path) -> Any:
    try:
        return parse_document(path.read_bytes(), json_only=path.suffix.lower() == ".json")
    except OSError as error:
        raise InputError(f"cannot read the spec {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"cannot read the spec {path}: {error}") from None


def locate_spec(given: object) -> tuple[Spec, Path]:
    """A spec from a file or a mapping, and the folder that its paths start from."""
    if isinstance(given, str | PathLike):
        return load_spec(Path(given)), Path(given).parent
    return parse_spec(given), Path()


def load_spec(path: Path) -> Spec:
    return parse_spec(read_spec_file(path))


def _describe(given: Any, fault: Mapping[str, Any]) -> str:
    """Follow the error's location through the input, leaving out pydantic's own union tags."""
    where = ""
    for step in fault["loc"]:
        if isinstance(given, list | tuple) and isinstance(step, int) and step < len(given):
            given = given[step]
            name = given.get("name") if isinstance(given, Mapping) else None
            where += f"[{name if isinstance(name, str) else step}]"
        elif isinstance(given, Mapping) and step in given:
            given = given[step]
            where += f".{step}"
        elif fault["type"] == "missing" and step == fault["loc"][-1]:
            where += f".{step}"
    message = str(fault["msg"]).removeprefix("Value error, ")
    if fault["type"] == "union_tag_not_found":
        message = "expected a mapping with a 'type'"
    elif fault["type"] == "union_tag_invalid":
        context = fault["ctx"]
        message = f"unknown type '{context['tag'][:100]}'; choose from {context['expected_tags']}"
    where = where.lstrip(".") or "spec"
    return f"{option(where) if '.' in where else where}: {message}"
