"""The response, offsets, strata and terms of a formula, after Wilkinson and Rogers (1973)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from dfal_workers.data.expressions.arguments import (
    HIGHEST_DEGREE,
    check_expression,
    flag,
    knots_of,
    whole_number,
)
from dfal_workers.data.expressions.functions import BASES
from dfal_workers.data.expressions.nodes import (
    Call,
    Chain,
    Column,
    Constant,
    Dot,
    Node,
    Unary,
    column_name,
    is_call,
)
from dfal_workers.data.expressions.parser import parse_sides
from dfal_workers.data.names import Names
from dfal_workers.errors import LimitError, option

MOST_COLUMNS = 10_000
_HIGHEST_ORDER = 10
_MOST_STEPS = 1_000_000
"""Terms that are formed on the way, which bounds the time that a formula can take."""
_OPERATORS = ("+", "-", "*", "/", ":", "^")


@dataclass(frozen=True)
class Variable:
    """What a term multiplies: a column, or a basis such as poly() of one."""

    name: str
    column: str
    """The name of the column that it is made from, which may be computed."""
    basis: Call | None = None

    @cached_property
    def width(self) -> int:
        """If the column holds numbers."""
        if self.basis is None or self.basis.function == "scale":
            return 1
        if self.basis.function == "rcs":
            return len(knots_of(self.basis)) - 1
        return whole_number(self.basis["degree"], HIGHEST_DEGREE, "the degree")

    @cached_property
    def is_orthogonal(self) -> bool:
        """Whether it takes constants from the pooled rows."""
        if self.basis is None or self.basis.function == "rcs":
            return False
        return not flag(self.basis, "raw", False)


Term = tuple[Variable, ...]


class Formula:
    """Raises `InputError` for all that can be found without a table."""

    def __init__(self, text: str) -> None:
        left, self.right = parse_sides(text, option("formula"))
        self.entry, self.response, self.event = _outcome(left)
        self.has_intercept = True
        self.offsets: list[Call] = []
        self.strata: list[Node] = []
        self.variables: list[Node] = []
        """In the order written, with any dot."""
        self._read(self.right, is_added=True, is_alone=True)
        offsets = [call["x"] for call in self.offsets]
        for node in (*self.outcomes, *self.operands, *offsets, *self.strata):
            check_expression(node)
            if not node.columns():
                raise node.place.error(f"{node} names no column")

    @property
    def outcomes(self) -> list[Node]:
        return [node for node in (self.entry, self.response, self.event) if node is not None]

    @property
    def operands(self) -> list[Node]:
        """The expressions whose values the variables are made from."""
        return [_operand(node) for node in self.variables if not isinstance(node, Dot)]

    @property
    def has_dot(self) -> bool:
        return any(isinstance(node, Dot) for node in self.variables)

    def terms(self, columns: Names) -> list[Term]:
        """In R's order: main effects, then pairs, and so on.

        A dot stands for the `columns` that are not computed here, and that the response and the
        strata lack. A term that needs any other column, such as an excluded one, is left out.
        """
        taken = [column.name for node in self.outcomes for column in node.columns()]
        taken += [str(node) for node in self.operands if not isinstance(node, Column)]
        taken += map(column_name, self.strata)
        places = set(map(columns.find, taken))
        others = [name for at, name in enumerate(columns) if at not in places]
        terms = _Expansion(columns, others if self.has_dot else []).terms(self.right)
        return [term for term in terms if all(columns.find(v.column) is not None for v in term)]

    def _read(self, node: Node, is_added: bool, is_alone: bool) -> None:
        """`is_alone` means outside any interaction."""
        match node:
            case Constant(value=float(number)) if number in (0, 1) and is_alone:
                self.has_intercept = is_added == (number == 1)
            case Constant():
                raise node.place.error(f"{node} is no term; put arithmetic inside I()")
            case Unary(operator="(" | "+" | "-"):
                self._read(node.operand, is_added != (node.operator == "-"), is_alone)
            case Chain(operators=("^",)):
                whole_number(node.operands[1], _HIGHEST_ORDER, "the order of interactions")
                self._read(node.operands[0], is_added, False)
            case Chain() if node.operators[0] in _OPERATORS:
                is_alone = is_alone and node.operators[0] in ("+", "-")
                for operator, operand in (("+", node.operands[0]), *node.steps()):
                    self._read(operand, is_added != (operator == "-"), is_alone)
            case Chain() if node.operators[0] == "|":
                raise node.place.error("there are no random effects; put a condition inside I()")
            case Chain() | Unary():
                raise node.place.error(f"a condition goes inside I(), as in I({node})")
            case Call(function="offset"):
                if not (is_added and is_alone):
                    raise node.place.error("offset() can only be added, as a term of its own")
                if node not in self.offsets:
                    self.offsets.append(node)
            case Call(function="strata"):
                if not (is_added and is_alone):
                    example = "as in x + x:g + strata(g)"
                    raise node.place.error(f"strata() can only be added by itself, {example}")
                self.strata = list(dict.fromkeys([*self.strata, *node.children]))
            case Call() if is_call(node, *BASES):
                variable = Variable(str(node), column_name(node["x"]), node)
                _ = variable.width, variable.is_orthogonal  # These check the arguments.
                self.variables.append(node)
            case _:
                self.variables.append(node)


def _outcome(left: Node | None) -> tuple[Node | None, Node | None, Node | None]:
    """The entry, the response and the event."""
    if not isinstance(left, Call) or left.function != "Surv":
        return None, left, None
    end = left.get("time2")
    event = left.get("event")
    if end is None and event is None:
        raise left.place.error("Surv() needs the argument 'event'")
    if end is None or event is None:
        return None, left["time"], event or end
    return left["time"], end, event


def _operand(node: Node) -> Node:
    return node["x"] if isinstance(node, Call) and is_call(node, *BASES) else node


def too_many_columns() -> LimitError:
    return LimitError(f"{option('formula')} expands to over the limit of {MOST_COLUMNS} columns")


_Terms = list[frozenset[int]]
"""Each holds the numbers of its variables, which count up in the order of first mention."""


class _Expansion:
    def __init__(self, columns: Names, others: Sequence[str]) -> None:
        self._columns = columns
        self._others = others
        self._numbers: dict[Variable, int] = {}
        self._steps = 0

    def terms(self, node: Node) -> list[Term]:
        terms = sorted(self._expand(node), key=len)
        variables = list(self._numbers)
        return [tuple(variables[number] for number in sorted(term)) for term in terms]

    def _expand(self, node: Node) -> _Terms:
        match node:
            case Constant() | Call(function="offset" | "strata"):
                return []
            case Dot():
                return self._distinct(self._term(Variable(name, name)) for name in self._others)
            case Unary():
                terms = self._expand(node.operand)
                return [] if node.operator == "-" else terms
            case Chain(operators=("^",)):
                terms = base = self._expand(node.operands[0])
                for _ in range(whole_number(node.operands[1], _HIGHEST_ORDER, "the order") - 1):
                    terms = self._distinct(_pairs(base, terms))
                return terms
            case Chain():
                terms = self._expand(node.operands[0])
                for operator, operand in node.steps():
                    terms = self._combine(operator, terms, self._expand(operand))
                return terms
        written = column_name(_operand(node))
        found = self._columns.find(written)
        column = written if found is None else self._columns[found]
        if isinstance(node, Call) and is_call(node, *BASES):
            return [self._term(Variable(str(node), column, node))]
        return [self._term(Variable(column, column))]

    def _combine(self, operator: str, left: _Terms, right: _Terms) -> _Terms:
        if operator == "-":
            removed = set(right)
            return self._distinct(term for term in left if term not in removed)
        if operator == "+":
            return self._distinct(left, right)
        if operator == ":":
            return self._distinct(_pairs(left, right))
        if operator == "*":
            return self._distinct(left, right, _pairs(left, right))
        whole_left = frozenset[int]().union(*left)
        return self._distinct(left, _pairs([whole_left], right))

    def _term(self, variable: Variable) -> frozenset[int]:
        return frozenset([self._numbers.setdefault(variable, len(self._numbers))])

    def _distinct(self, *groups: Iterable[frozenset[int]]) -> _Terms:
        terms: dict[frozenset[int], None] = {}
        for term in (term for group in groups for term in group):
            terms[term] = None
            self._steps += 1
            if len(terms) > MOST_COLUMNS or self._steps > _MOST_STEPS:
                raise too_many_columns()
            if len(term) > _HIGHEST_ORDER:
                limit = f"the limit of {_HIGHEST_ORDER} variables"
                raise LimitError(f"{option('formula')} has an interaction of more than {limit}")
        return list(terms)


def _pairs(left: _Terms, right: _Terms) -> Iterator[frozenset[int]]:
    return (first | second for first, second in product(left, right))
