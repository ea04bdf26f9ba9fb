"""Parse JSON of any size without stopping the other threads for long."""

import json
from typing import Any, NoReturn

from dfal_workers.errors import InputError
from dfal_workers.syntax import without_repeats

_QUICK_BYTES = 2**20
# The parser holds the interpreter's lock throughout, unless it calls Python code such as this.
_YIELDING: dict[str, Any] = {
    "parse_float": lambda digits: float(digits),
    "parse_int": lambda digits: int(digits),
}


def parse_json(text: bytes) -> Any:
    try:
        return json.loads(
            text.decode("utf-8-sig"),
            object_pairs_hook=without_repeats,
            parse_constant=_refuse,
            **(_YIELDING if len(text) > _QUICK_BYTES else {}),
        )
    except UnicodeDecodeError:
        raise InputError("the body is not valid JSON: it is not UTF-8") from None
    except ValueError as error:
        raise InputError(f"the body is not valid JSON: {error}") from None


def _refuse(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not a JSON number; write null for a missing value")
