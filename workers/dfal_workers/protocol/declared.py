"""From a declared type to its form. A base class stands for just the subclasses named here."""

import operator
import sys
from collections.abc import Iterable, Sequence
from dataclasses import Field, fields, is_dataclass
from functools import cache
from types import ModuleType, NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from dfal_workers.data.names import Names
from dfal_workers.data.source import Source
from dfal_workers.errors import MessageError
from dfal_workers.marks import Among, Held, Mark, Within
from dfal_workers.model.contracts import OwnCode
from dfal_workers.model.losses import LOSSES
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.own_code import OwnLoss, OwnPenalty
from dfal_workers.model.penalties import PENALTIES
from dfal_workers.model.penalties.base import TermPenalty
from dfal_workers.protocol import forms
from dfal_workers.protocol.catalogue import PLAIN_REPLIES, subclasses_in
from dfal_workers.protocol.forms import Form
from dfal_workers.protocol.inline_rows import InlineRows
from dfal_workers.protocol.orders import Order
from dfal_workers.protocol.reading import LoadCode
from dfal_workers.replies import Reply


class _OwnCode(Form):
    """It can be checked, and has no plain form."""

    name = "a dict of losses, penalties and methods"
    types = (dict,)

    def check(self, value: Any, held: Held | None) -> None:
        super().check(value, held)
        for slot, own in value.items():
            if type(slot) is not int or not isinstance(own, OwnCode):
                raise MessageError(f"must be {self.name}")


_INTEGERS = int, np.int64, np.int32
_SCALARS = {
    NoneType: forms.Scalar(NoneType),
    bool: forms.Scalar(bool, np.bool_),
    int: forms.Scalar(*_INTEGERS),
    float: forms.Real(float, np.float64, *_INTEGERS),
    str: forms.Scalar(str, np.str_),
    bytes: forms.Scalar(bytes),
}
_ARRAYS = {
    np.float64: forms.Numbers(np.float64),
    np.floating: forms.Numbers(np.float64, np.float32),
    np.intp: forms.Numbers(np.int64, np.int32),
    np.uint32: forms.Numbers(np.uint32),
    np.bool_: forms.Numbers(np.bool_),
}
_CONTAINERS = {
    list: (list, tuple),
    Sequence: (list, tuple),
    tuple: (tuple, list),
    frozenset: (frozenset,),
}
_REDECLARED: dict[tuple[type, str], Any] = {
    (LoadCode, "code"): _OwnCode,
    (OwnLoss, "slot"): Annotated[int, Among("loss_slots")],
    (OwnLoss, "code"): NoneType,
    (OwnPenalty, "slot"): Annotated[int, Among("penalty_slots")],
    (OwnPenalty, "code"): NoneType,
    (Source, "X"): InlineRows,
    (Source, "y"): InlineRows,
    (Source, "w"): InlineRows,
}
"""Fields that hold less in a message than elsewhere."""
_COMPARISONS = {"gt": operator.gt, "ge": operator.ge, "lt": operator.lt, "le": operator.le}


def _files_of(classes: Iterable[type]) -> list[ModuleType]:
    return list(dict.fromkeys(sys.modules[each.__module__] for each in classes))


_FAMILIES: dict[type, Sequence[type]] = {
    ShardLoss: [*LOSSES.values(), OwnLoss],
    TermPenalty: [*subclasses_in(TermPenalty, _files_of(PENALTIES.values())), OwnPenalty],
    Order: subclasses_in(Order, _files_of([Order])),
    Reply: PLAIN_REPLIES,
}


def one_of(name: str, members: Iterable[Any]) -> Form:
    return forms.OneOf(name, [form_of(member) for member in members])


def form_of(declared: Any) -> Form:
    """That of a class is made once."""
    if isinstance(declared, type):
        return _form_of_class(declared)
    origin = get_origin(declared)
    parts = get_args(declared)
    if origin is Annotated:
        marks = [part for part in parts if isinstance(part, Mark)]
        return forms.Marked(form_of(parts[0]), marks) if marks else form_of(parts[0])
    if origin is Literal:
        return forms.Choice(parts)
    if origin in (Union, UnionType):
        members = [form_of(part) for part in parts]
        return forms.OneOf(" or ".join(member.name for member in members), members)
    if origin is np.ndarray:
        return _ARRAYS[get_args(parts[1])[0]]
    if origin is dict:
        pairs = forms.Many((list,), forms.Fixed([form_of(part) for part in parts]))
        return forms.Converted(dict, pairs, lambda value: list(value.items()), dict)
    if origin is tuple and parts[-1] is not ...:
        return forms.Fixed([form_of(part) for part in parts])
    return forms.Many(_CONTAINERS[origin], form_of(parts[0]))


@cache
def _form_of_class(kind: type) -> Form:
    if kind in _SCALARS:
        return _SCALARS[kind]
    if kind in _FAMILIES:
        return one_of(f"a built-in {kind.__name__}", _FAMILIES[kind])
    if kind is _OwnCode:
        return _OwnCode()
    if kind is InlineRows:
        return InlineRows(form_of)
    if kind is Names:
        listed = form_of(tuple[str, ...] | range)
        return forms.Converted(Names, listed, lambda names: names.listed, Names)
    if kind is range:
        ends = form_of(tuple[int, int])
        return forms.Converted(range, ends, lambda run: (run.start, run.stop), _as_range)
    hints = get_type_hints(kind, include_extras=True)
    if is_dataclass(kind):
        declared = {each.name: _bounded(hints[each.name], each) for each in fields(kind)}
    elif issubclass(kind, tuple):
        declared = hints
    else:
        raise TypeError(f"a message cannot hold a {kind.__name__}")
    declared = {name: _REDECLARED.get((kind, name), hint) for name, hint in declared.items()}
    return forms.Fields(kind, {name: form_of(hint) for name, hint in declared.items()})


def _as_range(ends: tuple[int, int]) -> range:
    for end in ends:
        Within(0, 2**31).check(end, Held())
    return range(*ends)


class _Bound(Mark):
    """One of those that a loss or penalty states for its parameter."""

    def __init__(self, comparison: str, limit: float) -> None:
        self._comparison = comparison
        self._limit = limit

    def check(self, value: Any, held: Held) -> None:
        if not _COMPARISONS[self._comparison](value, self._limit):
            raise MessageError(f"must be {self._comparison} {self._limit}")


def _bounded(hint: Any, field: Field[Any]) -> Any:
    bounds = [_Bound(key, limit) for key, limit in field.metadata.items() if key in _COMPARISONS]
    return Annotated[hint, *bounds] if bounds and hint in (float, int) else hint
