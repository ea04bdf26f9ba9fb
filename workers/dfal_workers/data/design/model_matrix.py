"""The columns of a formula's terms, coded as R's model.matrix codes them by default."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.design.polynomials import Recurrence, restricted_cubic_spline
from dfal_workers.data.expressions.arguments import knots_of
from dfal_workers.data.expressions.formula import MOST_COLUMNS, Term, Variable, too_many_columns
from dfal_workers.data.source import Label
from dfal_workers.data.tables.table import Matrix


class Entries(NamedTuple):
    """Some columns, as the few values that each row can have in them."""

    width: int
    values: Array
    places: Indices | None = None
    """The column of each value. None if a row has one in every column."""

    def all_places(self) -> Indices:
        if self.places is None:
            return np.broadcast_to(np.arange(self.width), self.values.shape)
        return self.places

    def times(self, other: "Entries") -> "Entries":
        """Each of these columns times each of the others. These vary fastest, as in R."""
        shape = len(self.values), self.values.shape[1] * other.values.shape[1]
        values = (other.values[:, :, None] * self.values[:, None, :]).reshape(shape)
        width = self.width * other.width
        if self.places is None and other.places is None:
            return Entries(width, values)
        places = self.width * other.all_places()[:, :, None] + self.all_places()[:, None, :]
        return Entries(width, values, places.reshape(shape))


class CodedVariable(NamedTuple):
    """One variable in one term."""

    variable: Variable
    levels: Sequence[Label] | None
    reference: int | None
    """The level that gets no column."""

    @property
    def width(self) -> int:
        if self.levels is None:
            return self.variable.width
        return len(self.levels) - (self.reference is not None)

    @property
    def names(self) -> list[str]:
        name = self.variable.name
        if self.levels is not None:
            kept = (level for at, level in enumerate(self.levels) if at != self.reference)
            return [f"{name}={label_text(level)}" for level in kept]
        return [name] if self.width == 1 else [f"{name}{k + 1}" for k in range(self.width)]

    def of_numbers(self, x: Array, recurrences: Mapping[str, Recurrence]) -> Entries:
        basis = self.variable.basis
        if basis is None:
            return Entries(1, x[:, None])
        if basis.function == "rcs":
            columns = restricted_cubic_spline(x, knots_of(basis))
        elif not self.variable.is_orthogonal:
            columns = [x**power for power in range(1, self.width + 1)]
        else:
            recurrence = recurrences[self.variable.column]
            squares = recurrence.rows - 1 if basis.function == "scale" else 1
            factor = math.sqrt(squares / recurrence.rows)
            columns = [factor * q for q in recurrence.values(x, self.width)[1:]]
        return Entries(self.width, np.column_stack(columns))

    def of_levels(self, positions: Indices) -> Entries:
        """A row whose level is at -1 has zeros."""
        has_column = positions >= 0
        if self.reference is not None:
            has_column &= positions != self.reference
            positions = positions - (positions > self.reference)
        return Entries(
            self.width, has_column[:, None].astype(float), (positions * has_column)[:, None]
        )

    def of_shares(self, shares: Array) -> Entries:
        """Each row has a share of each level."""
        kept = shares if self.reference is None else np.delete(shares, self.reference, axis=1)
        return Entries(self.width, kept)


def coded_terms(
    terms: Sequence[Term],
    levels: Mapping[str, Sequence[Label]],
    references: Mapping[str, int],
    has_intercept: bool,
) -> list[list[CodedVariable]]:
    """The terms that have any columns. A factor's first level is its reference by default."""
    coded = []
    width = 0
    for term, contrasted in zip(terms, _contrasts(terms, levels, has_intercept), strict=True):
        codings = [
            CodedVariable(
                variable,
                levels.get(variable.column),
                references.get(variable.column, 0) if variable in contrasted else None,
            )
            for variable in term
        ]
        if all(coding.width > 0 for coding in codings):
            coded.append(codings)
            width += math.prod(coding.width for coding in codings)
        if width > MOST_COLUMNS:
            raise too_many_columns()
    return coded


def _contrasts(
    terms: Sequence[Term], levels: Mapping[str, Sequence[Label]], has_intercept: bool
) -> Iterator[list[Variable]]:
    """For each term, the factors that lose a level (Chambers and Hastie 1992, section 2.4.1).

    A factor does if the rest of the term is empty, or lies within an earlier term. Without an
    intercept, the first factor of all keeps its levels.
    """
    holders: dict[Variable, set[int]] = defaultdict(set)
    lacks_constant = not has_intercept
    for number, term in enumerate(terms):
        contrasted = []
        for factor in (variable for variable in term if variable.column in levels):
            rest = [holders[variable] for variable in term if variable != factor]
            if not lacks_constant and (not rest or set.intersection(*rest)):
                contrasted.append(factor)
            lacks_constant = False
        for variable in term:
            holders[variable].add(number)
        yield contrasted


def term_name(codings: Sequence[CodedVariable]) -> str:
    return ":".join(coding.variable.name for coding in codings)


def column_names(codings: Sequence[CodedVariable]) -> list[str]:
    combinations = product(*(coding.names for coding in reversed(codings)))
    return [":".join(reversed(names)) for names in combinations]


def numeric_width(terms: Sequence[Sequence[CodedVariable]]) -> int:
    """How many columns the terms without a factor have."""
    plain = (codings for codings in terms if all(each.levels is None for each in codings))
    return sum(math.prod(coding.width for coding in codings) for codings in plain)


def assembled(terms: Iterable[Entries], height: int, width: int, is_dense: bool) -> Matrix:
    """The terms' columns side by side."""
    start = 0
    if is_dense:
        matrix = np.zeros((height, width))
        for term in terms:
            own = matrix[:, start : start + term.width]
            if term.places is None:
                own[:] = term.values
            else:
                np.put_along_axis(own, term.places, term.values, axis=1)
            start += term.width
        return matrix
    from scipy.sparse import csr_array

    values = []
    places = []
    for term in terms:
        values.append(term.values)
        places.append(start + term.all_places())
        start += term.width
    stored = np.hstack(values)
    rows, slots = np.nonzero(stored)
    return csr_array((stored[rows, slots], (rows, np.hstack(places)[rows, slots])), (height, width))


def polynomial_degrees(terms: Sequence[Term]) -> dict[str, int]:
    """By column, the highest that needs constants from the pooled rows."""
    degrees: dict[str, int] = {}
    for variable in (variable for term in terms for variable in term if variable.is_orthogonal):
        degrees[variable.column] = max(variable.width, degrees.get(variable.column, 0))
    return degrees
