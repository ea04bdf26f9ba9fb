"""From a file or a mapping to a `Spec`, with errors that name the key."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dfal.spec.problem import Spec
from dfal_workers.errors import InputError

_ERRORS_SHOWN = 5


def parse_spec(given: object) -> Spec:
    if isinstance(given, Spec):
        return given
    if not isinstance(given, Mapping):
        raise InputError("a spec is a mapping with keys such as 'nodes' and 'loss'")
    try:
        return Spec.model_validate(dict(given))
    except ValidationError as error:
        lines = dict.fromkeys(_describe(given, fault) for fault in error.errors()[:_ERRORS_SHOWN])
        raise InputError("; ".join(lines)) from None


def read_spec_file(path: Path) -> Any:
    try:
        text = path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot read the spec {path}: {error.strerror}") from None
    if path.suffix == ".json":
        return json.loads(text)
    import yaml

    return yaml.safe_load(text)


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
    return f"{where.lstrip('.') or 'spec'}: {message}"
