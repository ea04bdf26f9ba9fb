"""What every operation has in common."""

from typing import Any, Generic

import numpy as np

from dfal_workers.records import Record
from dfal_workers.replies import R, Reply

_NUMBER = float | int | np.generic


class Done(Reply):
    pass


class Operation(Record, Generic[R]):
    """Every host answers for its own nodes, and the driver gets the total."""


class Merge(Record):
    """Add up the replies that come with this message: the host's own, and those from below it."""


def size_of(value: object) -> int:
    """In bytes, as numbers and text, with no overhead."""
    if value is None:
        return 0
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, _NUMBER):
        return 8
    if isinstance(value, str | bytes):
        return len(value)
    if isinstance(value, list) and value and isinstance(value[0], str):
        return sum(len(str(name)) for name in value)
    parts: Any = getattr(value, "listed", getattr(value, "__dict__", value))  # `Names` has caches.
    if isinstance(parts, dict):
        return sum(map(size_of, parts.values()))
    return sum(map(size_of, parts)) if isinstance(parts, list | tuple | frozenset) else 0
