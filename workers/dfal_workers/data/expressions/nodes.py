"""The tree of an expression. `str` of a node spells it as R prints it, and names its column."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from dfal_workers.errors import InputError

NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
WORDS: dict[str, bool | float | None] = {
    "TRUE": True,
    "FALSE": False,
    "NA": None,
    "Inf": float("inf"),
}
_WITHOUT_SPACES = ("/", "^", ":")
_NAMES_COMPARED = 5000


class Place(NamedTuple):
    origin: str
    """How a message names the text."""
    position: int
    """Of a character, from 1."""

    def error(self, reason: str) -> InputError:
        return InputError(f"{self.origin}, position {self.position}: {reason}")


@dataclass(frozen=True)
class Node:
    place: Place = field(compare=False)

    @property
    def children(self) -> tuple[Node, ...]:
        return ()

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.walk()

    def columns(self) -> list[Column]:
        return [node for node in self.walk() if isinstance(node, Column)]


@dataclass(frozen=True)
class Constant(Node):
    value: bool | float | str | None

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return '"' + self.value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        if isinstance(self.value, float):
            return number_text(self.value)
        return "NA" if self.value is None else str(self.value).upper()


@dataclass(frozen=True)
class Column(Node):
    name: str

    def __str__(self) -> str:
        is_plain = re.fullmatch(NAME, self.name) and self.name not in (".", *WORDS)
        return self.name if is_plain else f"`{self.name}`"


@dataclass(frozen=True)
class Dot(Node):
    """In a formula: all the other columns."""

    def __str__(self) -> str:
        return "."


@dataclass(frozen=True)
class Unary(Node):
    operator: str
    """`-`, `+`, `!`, or `(` for parentheses."""
    operand: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.operand,)

    def __str__(self) -> str:
        return f"{self.operator}{self.operand}" + ")" * (self.operator == "(")


@dataclass(frozen=True)
class Chain(Node):
    """Operators of one precedence, applied from the left. A long sum is thus no deep tree."""

    operators: tuple[str, ...]
    operands: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands

    def steps(self) -> Iterator[tuple[str, Node]]:
        """What follows the first operand."""
        return zip(self.operators, self.operands[1:], strict=True)

    def __str__(self) -> str:
        rest = (
            f"{operator}{operand}" if operator in _WITHOUT_SPACES else f" {operator} {operand}"
            for operator, operand in self.steps()
        )
        return str(self.operands[0]) + "".join(rest)


class Argument(NamedTuple):
    parameter: str
    value: Node
    is_named: bool


@dataclass(frozen=True)
class Call(Node):
    function: str
    arguments: tuple[Argument, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return tuple(argument.value for argument in self.arguments)

    def get(self, parameter: str) -> Node | None:
        return next((each.value for each in self.arguments if each.parameter == parameter), None)

    def __getitem__(self, parameter: str) -> Node:
        value = self.get(parameter)
        assert value is not None, "the parser has seen to the required arguments"
        return value

    def __str__(self) -> str:
        written = (f"{name} = " * is_named + str(value) for name, value, is_named in self.arguments)
        return f"{self.function}({', '.join(written)})"


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def column_name(node: Node) -> str:
    """Of the column that holds the node's values."""
    return node.name if isinstance(node, Column) else str(node)


def number_text(number: float) -> str:
    return repr(number).removesuffix(".0").replace("inf", "Inf")


def nearest(name: str, known: Iterable[str]) -> str:
    """A hint for a message, or nothing. Numerals may be a row of a file that has no header."""
    words = [word for word in list(known)[:_NAMES_COMPARED] if re.search(r"[^\W\d]", word)]
    spellings = {word.casefold(): word for word in words}
    found = difflib.get_close_matches(name.casefold(), spellings, n=1, cutoff=0.5)
    return f"; did you mean '{spellings[found[0]]}'?" if found else ""
