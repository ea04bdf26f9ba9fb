"""Operations, and how their replies add up along the spanning tree."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import reduce
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar, get_args

from dfal_workers.records import Record

T = TypeVar("T")
R = TypeVar("R", bound="Reply", covariant=True)


def _merge_records(first: Any, second: Any) -> Any:
    return first.merge(second)


Sum = Annotated[T, operator.add]
Max = Annotated[T, max]
PerSite = Annotated[dict[int, T], operator.or_]
"""By node. These reach the driver unsummed."""
Nested = Annotated[T, _merge_records]
"""A record whose own fields say how it adds up."""


class Reply(Record):
    """Each field is a `Sum`, a `Max`, `PerSite` or `Nested`. One that was not asked for is None."""

    _rules: ClassVar[list[Callable[[Any, Any], Any]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._rules = [get_args(each.type)[1] for each in fields(cls)]

    def merge(self, other: Self) -> Self:
        rules = zip(self._rules, vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*[None if own is None else rule(own, more) for rule, own, more in rules])


def merged(replies: Iterable[R]) -> R:
    return reduce(Reply.merge, replies)


class Done(Reply):
    pass


class Operation(Record, Generic[R]):
    """Every host answers for its own nodes, and the driver gets the total."""


class Merge(Record):
    """Add up the replies that come with this message: the host's own, and those from below it."""
