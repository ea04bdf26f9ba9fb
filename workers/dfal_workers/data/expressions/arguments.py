"""The constant arguments of calls, such as breaks and knots, and the check of an expression."""

import math
from itertools import pairwise
from typing import NamedTuple

from dfal_workers.data.expressions.functions import BASES
from dfal_workers.data.expressions.nodes import (
    Call,
    Chain,
    Constant,
    Dot,
    Node,
    Unary,
    is_call,
    number_text,
)

HIGHEST_DEGREE = 10
_LONGEST_RANGE = 1000

Value = bool | float | str | None


class Intervals(NamedTuple):
    """What `cut` asks for."""

    breaks: list[float]
    labels: list[str]
    right: bool
    include_lowest: bool


def constants(node: Node) -> list[Value]:
    """Of a constant, a range such as 1:3, or a c() of those."""
    match node:
        case Constant(value=value):
            return [value]
        case Unary(operator="(" | "+"):
            return constants(node.operand)
        case Unary(operator="-"):
            return [-number for number in _numbers(node.operand)]
        case Call(function="c"):
            return [value for child in node.children for value in constants(child)]
        case Chain(operators=(":",)):
            first, last = (_number(end) for end in node.operands)
            if not 0 <= last - first < _LONGEST_RANGE:
                raise node.place.error(f"a range must rise, by less than {_LONGEST_RANGE}")
            return [first + step for step in range(int(last - first) + 1)]
    raise node.place.error("expected constants, as in c(1, 2)")


def _numbers(node: Node) -> list[float]:
    values = constants(node)
    numbers = [value for value in values if isinstance(value, float)]
    if len(numbers) < len(values):
        raise node.place.error("expected numbers")
    return numbers


def _number(node: Node) -> float:
    numbers = _numbers(node)
    if len(numbers) != 1:
        raise node.place.error("expected one number")
    return numbers[0]


def whole_number(node: Node, highest: int, meaning: str) -> int:
    number = node.value if isinstance(node, Constant) else None
    if not isinstance(number, float) or not number.is_integer() or not 1 <= number <= highest:
        raise node.place.error(f"{meaning} must be a whole number from 1 to {highest}")
    return int(number)


def flag(call: Call, parameter: str, default: bool) -> bool:
    node = call.get(parameter)
    if node is None:
        return default
    if not isinstance(node, Constant) or not isinstance(node.value, bool):
        raise node.place.error(f"'{parameter}' must be TRUE or FALSE")
    return node.value


def _points(call: Call, parameter: str, fewest: int) -> list[float]:
    node = call[parameter]
    points = sorted(_numbers(node))
    if len(points) < fewest or len(set(points)) < len(points):
        wanted = f"at least {fewest} different {parameter}, as in c(40, 55, 70)"
        raise node.place.error(f"{call.function}() needs {wanted}")
    return points


def knots_of(call: Call) -> list[float]:
    knots = _points(call, "knots", 3)
    if not all(map(math.isfinite, knots)):
        raise call["knots"].place.error("knots must be finite")
    return knots


def intervals_of(call: Call) -> Intervals:
    breaks = _points(call, "breaks", 2)
    right = flag(call, "right", True)
    include_lowest = flag(call, "include.lowest", False)
    spans = [f"{number_text(low)},{number_text(high)}" for low, high in pairwise(breaks)]
    labels = [f"({span}]" if right else f"[{span})" for span in spans]
    if include_lowest:
        outermost = 0 if right else -1
        labels[outermost] = f"[{spans[outermost]}]"
    if (given := call.get("labels")) is not None:
        values = constants(given)
        if len(values) != len(spans) or not all(isinstance(v, str | float) for v in values):
            raise given.place.error(f"expected {len(spans)} labels, one for each interval")
        labels = [number_text(v) if isinstance(v, float) else str(v) for v in values]
    return Intervals(breaks, labels, right, include_lowest)


def check_expression(node: Node) -> None:
    """Refuses what gives no value for each row."""
    parts = node.children
    match node:
        case Dot():
            raise node.place.error("'.' stands for columns only among a formula's terms")
        case Call(function="c"):
            raise node.place.error("c() goes only after %in%, or as breaks, labels or knots")
        case Call(function="Surv"):
            raise node.place.error("Surv() goes only on the left of a formula, by itself")
        case Call() if is_call(node, "offset", "strata", *BASES):
            raise node.place.error(f"{node.function}() goes only as a term of a formula")
        case Call(function="cut"):
            intervals_of(node)
            parts = (node["x"],)
        case Chain(operators=("%in%",)):
            constants(node.operands[1])
            parts = node.operands[:1]
        case Chain() if ":" in node.operators:
            raise node.place.error("':' goes only between terms, or in a range after %in%")
    for part in parts:
        check_expression(part)
