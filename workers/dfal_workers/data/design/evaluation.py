"""The value of an expression in each row, with R's meaning.

Numbers and conditions are Polars series, where null is R's NA, and text is `Labels`. A constant
has one entry, which stands for all rows.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np
import polars as pl

from dfal_workers.arrays import Indices, Mask
from dfal_workers.data.cells.labels import Labels, gather_labels, label_key, written_form
from dfal_workers.data.cells.levels import LevelIndex
from dfal_workers.data.expressions.arguments import constants, intervals_of
from dfal_workers.data.expressions.functions import FACTORS
from dfal_workers.data.expressions.nodes import Call, Chain, Column, Constant, Node, Unary, is_call
from dfal_workers.data.source import Label, Options

Values = pl.Series | Labels
Reader = Callable[[Column, bool], Values]
"""Gives a column. The flag asks for its cells as text, even if they look like numbers."""

_Binary = Callable[[pl.Expr, pl.Expr], pl.Expr]
_ARITHMETIC: dict[str, _Binary] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    # In R these two cases are 1, even if the other side is missing.
    "^": lambda x, y: pl.when((x == 1) | (y == 0)).then(1.0).otherwise(x.pow(y)),
}
_COMPARISONS: dict[str, _Binary] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_LOGIC: dict[str, _Binary] = {"&": operator.and_, "|": operator.or_}
_OF_ONE_NUMBER: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "abs": pl.Expr.abs,
    "exp": pl.Expr.exp,
    "sqrt": pl.Expr.sqrt,
    "log": pl.Expr.log,
    "log2": lambda x: x.log(2),
    "log10": pl.Expr.log10,
    "log1p": pl.Expr.log1p,
}


def columns_read(node: Node, as_text: bool = False) -> Iterator[tuple[Column, bool]]:
    """What evaluating the node will ask its `Reader` for."""
    if isinstance(node, Column):
        yield node, as_text
    for child in node.children:
        yield from columns_read(child, _takes_text(node))


def _takes_text(node: Node) -> bool:
    if not isinstance(node, Chain) or node.operators not in (("==",), ("!=",), ("%in%",)):
        return is_call(node, *FACTORS)
    if node.operators == ("%in%",):
        return any(isinstance(value, str) for value in constants(node.operands[1]))
    return any(isinstance(side, Constant) and isinstance(side.value, str) for side in node.operands)


class Evaluator:
    def __init__(self, read: Reader, match_case: bool) -> None:
        self._read = read
        self._options = Options(match_case=match_case)

    def values(self, node: Node, as_text: bool = False) -> Values:
        match node:
            case Column():
                return self._read(node, as_text)
            case Constant(value=str(text)):
                key = label_key(text, self._options.match_case)
                return Labels(np.zeros(1, np.intp), [key], [written_form(text, key)], [text])
            case Constant(value=value):
                return pl.Series([value], dtype=pl.Float64 if type(value) is float else pl.Boolean)
            case Unary(operator="("):
                return self.values(node.operand)
            case Unary(operator="!"):
                return ~self.condition(node.operand)
            case Unary():
                numbers = self._numbers(node.operand)
                return -numbers if node.operator == "-" else numbers
            case Chain():
                return self._chain(node)
        assert isinstance(node, Call)
        return self._call(node)

    def condition(self, node: Node) -> pl.Series:
        values = self.values(node)
        if isinstance(values, pl.Series) and values.dtype == pl.Boolean:
            return values
        return as_numbers(values, node).fill_nan(None) != 0

    def labels(self, values: Values, node: Node) -> Labels:
        if isinstance(values, Labels):
            return values
        if values.dtype == pl.Boolean:
            codes = values.cast(pl.Int64).fill_null(-1).to_numpy()
            return self._gathered([False, True], codes)
        distinct, codes = np.unique(values.to_numpy(), return_inverse=True)
        if np.isinf(distinct).any():
            raise node.place.error(f"{node} is not a finite number in some row")
        return gather_labels(distinct.tolist(), codes, self._options, "levels", typed=True)

    def _gathered(
        self, spellings: Sequence[Label], codes: Indices, in_order: bool = False
    ) -> Labels:
        """The code -1 is a missing value."""
        ranks = range(len(spellings) + 1) if in_order else None
        values = ["", *spellings]
        return gather_labels(values, codes + 1, self._options, "levels", False, True, ranks)

    def _numbers(self, node: Node) -> pl.Series:
        return as_numbers(self.values(node), node)

    def _chain(self, node: Chain) -> Values:
        first = node.operands[0]
        if node.operators == ("%in%",):
            return self._is_among(node)
        if node.operators and node.operators[0] in _COMPARISONS:
            return self._compare(node)
        is_logic = bool(node.operators) and node.operators[0] in _LOGIC
        evaluate = self.condition if is_logic else self._numbers
        result = evaluate(first)
        for sign, operand in node.steps():
            result = _apply((_LOGIC if is_logic else _ARITHMETIC)[sign], result, evaluate(operand))
        return result

    def _compare(self, node: Chain) -> pl.Series:
        (sign,) = node.operators
        sides = [(self.values(side, _takes_text(node)), side) for side in node.operands]
        if sign in ("==", "!=") and any(isinstance(values, Labels) for values, _ in sides):
            labels = [self.labels(*side) for side in sides]
            shorter, longer = sorted(labels, key=lambda side: len(side.codes))
            index = LevelIndex(longer.spellings, self._options.match_case)
            equal = longer.codes == np.append(index.positions(shorter), -1)[shorter.codes]
            return _with_gaps(equal == (sign == "=="), (longer.codes < 0) | (shorter.codes < 0))
        # Polars takes NaN for the largest number, and R for a missing one.
        return _apply(_COMPARISONS[sign], *(as_numbers(*side).fill_nan(None) for side in sides))

    def _is_among(self, node: Chain) -> pl.Series:
        """Never missing: a missing value is among the constants only if NA is."""
        values = self.values(node.operands[0], _takes_text(node))
        listed = constants(node.operands[1])
        members = [value for value in listed if value is not None]
        if isinstance(values, pl.Series) and not _takes_text(node):
            numbers = values.cast(pl.Float64)
            return numbers.is_in([float(each) for each in members]).fill_null(None in listed)
        labels = self.labels(values, node.operands[0])
        index = LevelIndex(labels.spellings, self._options.match_case)
        is_member = np.isin(np.arange(len(labels.keys)), [index.position(each) for each in members])
        return pl.Series(np.append(is_member, None in listed)[labels.codes])

    def _call(self, call: Call) -> Values:
        if call.function == "ifelse":
            return self._choose(call)
        if call.function in ("pmin", "pmax"):
            is_before = operator.le if call.function == "pmin" else operator.ge
            return reduce(
                lambda x, y: _first_of(x, y, is_before), map(self._numbers, call.children)
            )
        values = self.values(call["x"], _takes_text(call))
        if call.function == "I":
            return values
        if call.function in FACTORS:
            return self.labels(values, call["x"])
        if call.function == "is.na":
            if isinstance(values, Labels):
                return pl.Series(values.codes < 0)
            return values.cast(pl.Float64).fill_nan(None).is_null()
        numbers = as_numbers(values, call["x"])
        if call.function == "cut":
            return self._cut(numbers, call)
        if (base := call.get("base")) is not None:
            return _apply(lambda x, b: x.log() / b.log(), numbers, self._numbers(base))
        return _apply(_OF_ONE_NUMBER[call.function], numbers)

    def _choose(self, call: Call) -> Values:
        test = self.condition(call["test"])
        yes = self.values(call["yes"])
        no = self.values(call["no"])
        if isinstance(yes, pl.Series) and isinstance(no, pl.Series):
            return _apply(_if_else, test, yes, no)
        first = self.labels(yes, call["yes"])
        second = self.labels(no, call["no"])
        shifted = np.where(second.codes < 0, -1, second.codes + len(first.keys))
        codes = _apply(_if_else, test, pl.Series(first.codes), pl.Series(shifted))
        return self._gathered([*first.spellings, *second.spellings], codes.fill_null(-1).to_numpy())

    def _cut(self, numbers: pl.Series, call: Call) -> Labels:
        breaks, labels, right, include_lowest = intervals_of(call)
        x = numbers.to_numpy()
        codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
        if include_lowest:
            codes[x == breaks[0]] = 0
            codes[x == breaks[-1]] = len(labels) - 1
        codes[codes == len(labels)] = -1
        return self._gathered(labels, codes, in_order=True)


def as_numbers(values: Values, node: Node) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.cast(pl.Float64)
    if any(isinstance(key, str) for key in values.keys):
        raise node.place.error(f"{node} is text, not numbers; compare it by ==, != or %in%")
    return pl.Series(np.array([*values.keys, np.nan], dtype=float)[values.codes], nan_to_null=True)


def _apply(function: Callable[..., pl.Expr], *operands: pl.Series) -> pl.Series:
    height = next((len(operand) for operand in operands if len(operand) != 1), 1)
    full = [each if len(each) == height else each.new_from_index(0, height) for each in operands]
    frame = pl.DataFrame({str(place): operand for place, operand in enumerate(full)})
    return frame.select(function(*map(pl.col, frame.columns))).to_series()


def _if_else(test: pl.Expr, yes: pl.Expr, no: pl.Expr) -> pl.Expr:
    return pl.when(test).then(yes).when(~test).then(no)


def _first_of(x: pl.Series, y: pl.Series, is_before: _Binary) -> pl.Series:
    """The minimum or the maximum. It is NA or NaN if either is, as their sum then shows."""

    def first(x: pl.Expr, y: pl.Expr) -> pl.Expr:
        chosen = _if_else(is_before(x, y), x, y)
        return pl.when(x.is_nan() | y.is_nan()).then(x + y).otherwise(chosen)

    return _apply(first, x, y)


def _with_gaps(condition: Mask, gaps: Mask) -> pl.Series:
    return _apply(lambda c, gap: pl.when(~gap).then(c), pl.Series(condition), pl.Series(gaps))
