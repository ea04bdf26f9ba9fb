"""The operations that travel as data, and their replies."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any, get_args

from dfal_workers.protocol import (
    baseline,
    coupled,
    description,
    hazards,
    loss,
    masking,
    reading,
    risk_sets,
    rounds,
    setup,
    shared_baseline,
    site_fits,
    statistics,
    validation,
)
from dfal_workers.protocol.base import Operation


def subclasses_in(base: type, modules: Iterable[ModuleType]) -> list[type]:
    """Those that these files define."""
    return [
        member
        for module in modules
        for member in vars(module).values()
        if isinstance(member, type) and member.__module__ == module.__name__
        if issubclass(member, base) and member is not base
    ]


_MODULES = [reading, masking, setup, rounds, loss, coupled, statistics]
_MODULES += [description, risk_sets, hazards, shared_baseline, site_fits, baseline, validation]
OPERATIONS: list[Any] = [
    kind for kind in subclasses_in(Operation, _MODULES) if kind is not reading.LoadCode
]
PLAIN_REPLIES = list(dict.fromkeys(get_args(kind.__orig_bases__[0])[0] for kind in OPERATIONS))
REPLIES = [*PLAIN_REPLIES, masking.Masked]
