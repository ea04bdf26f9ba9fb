"""From text to a tree, by precedence climbing. The precedences are those of R's `?Syntax`."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dfal_workers.data.expressions.functions import bound_call, check_function
from dfal_workers.data.expressions.nodes import (
    NAME,
    WORDS,
    Chain,
    Column,
    Constant,
    Dot,
    Node,
    Place,
    Unary,
)
from dfal_workers.errors import InputError

LONGEST_TEXT = 10_000
DEEPEST = 50
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")

_BINARY = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6}
_BINARY |= {"%in%": 7, ":": 8, "^": 10}
_PREFIX = {"!": 3, "-": 9, "+": 9}
_MEANT = {"=": "==", "&&": "&", "||": "|", "**": "^", "and": "&", "or": "|", "in": "%in%"}
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>{NAME})
    |(?P<column>`[^`]+`)
    |(?P<text>"(?:[^"\\]|\\["'\\])*"|'(?:[^'\\]|\\["'\\])*')
    |(?P<sign>%in%|[=!<>]=|&&|\|\||\*\*|.)""",
    re.VERBOSE | re.DOTALL,
)


class _Token(NamedTuple):
    kind: str
    text: str
    place: Place


def parse_expression(text: str, origin: str) -> Node:
    """`origin` is how a message names the text."""
    parser = _Parser(text, origin)
    node = parser.expression()
    parser.expect("")
    return node


def parse_sides(text: str, origin: str) -> tuple[Node | None, Node]:
    """Of a formula, whose left side may be empty."""
    parser = _Parser(text, origin)
    left = None if parser.next.text == "~" else parser.expression()
    parser.expect("~")
    right = parser.expression()
    parser.expect("")
    return left, right


def _tokens(text: str, origin: str) -> Iterator[_Token]:
    if len(text) > LONGEST_TEXT:
        raise InputError(f"{origin} is longer than the limit of {LONGEST_TEXT} characters")
    for position, character in enumerate(text, 1):
        if not (character.isprintable() or character.isspace()):
            raise Place(origin, position).error(f"unexpected character {character!a}")
    for match in _TOKEN.finditer(text):
        if match.lastgroup != "space":
            yield _Token(match.lastgroup or "", match.group(), Place(origin, match.start() + 1))
    yield _Token("end", "", Place(origin, len(text) + 1))


class _Parser:
    def __init__(self, text: str, origin: str) -> None:
        self._unread = list(_tokens(text, origin))[::-1]
        self._depth = 0

    @property
    def next(self) -> _Token:
        return self._unread[-1]

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise _unexpected(self.next, f"'{text}'" if text else "an operator")
        self._unread.pop()

    def expression(self, weakest: int = 1) -> Node:
        """As far as its operators have at least that precedence."""
        self._depth += 1
        if self._depth > DEEPEST:
            raise self.next.place.error(f"it is nested deeper than the limit of {DEEPEST}")
        node = self._operand()
        while (precedence := _BINARY.get(self.next.text, 0)) >= weakest:
            node = self._chain(node, precedence)
        self._depth -= 1
        return node

    def _chain(self, first: Node, precedence: int) -> Chain:
        operators: list[str] = []
        operands = [first]
        while _BINARY.get(self.next.text) == precedence:
            token = self._unread.pop()
            if operators and token.text in (*COMPARISONS, "%in%"):
                raise token.place.error("comparisons do not chain; join them with &")
            operators.append(token.text)
            # A power alone groups from the right.
            operands.append(self.expression(precedence + (token.text != "^")))
        chain = Chain(first.place, tuple(operators), tuple(operands))
        if _is_deeper(chain, DEEPEST):
            raise first.place.error(f"it is nested deeper than the limit of {DEEPEST}")
        return chain

    def _operand(self) -> Node:
        token = self._unread.pop()
        kind, text, place = token
        if text in _PREFIX:
            return Unary(place, text, self.expression(_PREFIX[text]))
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return Unary(place, "(", inner)
        if kind == "number":
            return Constant(place, float(text))
        if kind == "text":
            return Constant(place, re.sub(r"\\(.)", r"\1", text[1:-1]))
        if kind == "column":
            return Column(place, text[1:-1])
        if kind != "name":
            raise _unexpected(token, "a column or a value")
        if self.next.text == "(":
            check_function(text, place)
            return bound_call(text, self._arguments(), place)
        if text in WORDS:
            return Constant(place, WORDS[text])
        return Dot(place) if text == "." else Column(place, text)

    def _arguments(self) -> list[tuple[str | None, Node]]:
        self.expect("(")
        arguments: list[tuple[str | None, Node]] = []
        while self.next.text != ")":
            if arguments and self.next.text != ",":
                raise _unexpected(self.next, "',' or ')'")
            if arguments:
                self.expect(",")
            name = None
            if self.next.kind == "name" and self._unread[-2].text == "=":
                name = self._unread.pop().text
                self.expect("=")
            arguments.append((name, self.expression()))
        self.expect(")")
        return arguments


def _is_deeper(node: Node, levels: int) -> bool:
    return levels == 0 or any(_is_deeper(child, levels - 1) for child in node.children)


def _unexpected(token: _Token, expected: str) -> InputError:
    if token.text in ("'", '"', "`"):
        return token.place.error(f"the quote {token.text} is not closed, or holds a stray \\")
    found = f"'{token.text}'" if token.text else "the end"
    hint = f"; did you mean {_MEANT[token.text]}?" if token.text in _MEANT else ""
    return token.place.error(f"expected {expected}, but found {found}{hint}")
