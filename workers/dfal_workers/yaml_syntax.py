"""YAML with version 1.2's scalars: 1e-6 is a number, while no, on, 010 and dates are text."""

import re
from typing import Any

import yaml

from dfal_workers.errors import InputError

_MAX_DEPTH = 50
_MAX_ALIASED_VALUES = 2_000_000
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*(_[0-9]{3})*)",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": r"<<",
}
_FastestLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_FastestLoader):  # type: ignore[misc]
    yaml_implicit_resolvers = {
        None: [
            (f"tag:yaml.org,2002:{kind}", re.compile(rf"(?:{pattern})\Z"))
            for kind, pattern in _SCALARS.items()
        ]
    }


def parse_yaml(text: str) -> Any:
    try:
        _check_structure(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        raise InputError(_fault(text, error)) from None
    except yaml.YAMLError:
        raise InputError("it holds control characters, so it is not YAML or JSON") from None
    except (AttributeError, LookupError):
        raise InputError("a value does not fit its !!tag") from None


def _fault(text: str, error: yaml.MarkedYAMLError) -> str:
    mark = error.problem_mark
    if mark is None:
        return "it is not valid YAML"
    line = "".join(text.split("\n")[mark.line : mark.line + 1])
    cause = "YAML is indented with spaces, not tabs" if re.match(r" *\t", line) else error.problem
    return f"line {mark.line + 1}, column {mark.column + 1}: {cause}"


class _Collection:
    """A mapping or list that the parser has opened."""

    def __init__(self, anchor: str | None, is_mapping: bool) -> None:
        self.anchor = anchor
        self.size = 1
        self._keys: set[str] | None = set() if is_mapping else None
        self._items = 0

    def add(self, event: Any, size: int) -> None:
        if self._keys is not None and self._items % 2 == 0 and isinstance(event, yaml.ScalarEvent):
            if event.value in self._keys:
                raise InputError(f"{_line(event)}: the key '{event.value[:100]}' appears twice")
            self._keys.add(event.value)
        self._items += 1
        self.size += size


def _check_structure(text: str) -> None:
    """Refuse repeated keys, deep nesting and aliases that multiply, before building anything."""
    stack = [_Collection(None, is_mapping=False)]
    sizes: dict[str | None, int] = {}
    aliased = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append(_Collection(event.anchor, isinstance(event, yaml.MappingStartEvent)))
            if len(stack) > _MAX_DEPTH:
                raise InputError(f"{_line(event)}: it is nested too deeply")
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = stack.pop()
            sizes[closed.anchor] = closed.size
            stack[-1].add(event, closed.size)
        elif isinstance(event, yaml.AliasEvent):
            aliased += sizes.get(event.anchor, 1)
            if aliased > _MAX_ALIASED_VALUES or any(one.anchor == event.anchor for one in stack):
                raise InputError(f"{_line(event)}: aliases expand to too many values")
            stack[-1].add(event, sizes.get(event.anchor, 1))
        elif isinstance(event, yaml.ScalarEvent):
            stack[-1].add(event, 1)


def _line(event: Any) -> str:
    return f"line {event.start_mark.line + 1}"
