"""The counts, applied to what expressions make: cells of interactions, and encoded columns."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data import Options, Schema, Source
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.design.model_matrix import coded_terms
from dfal_workers.data.design.rows import Inputs, Rows
from dfal_workers.data.expressions.formula import Term, Variable
from dfal_workers.data.names import fold
from dfal_workers.data.tables.table import Matrix, as_vector, take_columns
from dfal_workers.errors import PolicyError, option
from dfal_workers.site.policy.counts import (
    Remedy,
    check_labels,
    check_numbers,
    has_enough_rows,
    is_few,
)
from dfal_workers.site.policy.remedies import CHANGE_WHERE
from dfal_workers.site.policy.rules import Policy, refusal

_FIRST_ROWS = 256
"""Most columns show their variety in so few."""


def usable(rows: Rows, options: Options) -> Rows:
    """Those that a fit without `where` would give any weight."""
    kept = rows.weights > 0
    columns: list[Array | Labels | None] = [rows.y, rows.offsets, rows.events, rows.entries]
    columns += rows.strata
    if options.on_missing != "mean":
        columns += [np.asarray(rows.inputs.X.sum(axis=1)), *rows.inputs.categories]
    for column in columns:
        if column is not None:
            kept &= column.codes >= 0 if isinstance(column, Labels) else np.isfinite(column)
    if rows.entries is not None and isinstance(rows.y, np.ndarray):
        kept &= rows.entries < rows.y
    return rows if kept.all() else rows.take(kept)


def are_enough(policy: Policy, rows: Rows) -> bool:
    weights = np.nan_to_num(rows.weights, posinf=0).clip(0)
    return len(weights) >= policy.min_rows and (
        not weights.any() or has_enough_rows(policy, weights)
    )


@contextmanager
def among_those_left_out() -> Iterator[None]:
    try:
        yield
    except PolicyError as error:
        rule, _, reason = error.template.partition(": ")
        error.reword(f"{rule}: among the rows that {option('where')} leaves out, {reason}")
        raise


def own_width(rows: Rows, options: Options) -> int:
    """How many columns the formula has with this site's levels."""
    inputs = rows.inputs
    levels = {
        name: range(np.count_nonzero(labels.counts()))
        for name, labels in zip(inputs.category_names, inputs.categories, strict=True)
    }
    terms = coded_terms(_terms(rows, options), levels, {}, has_intercept=False)
    return sum(math.prod(coding.width for coding in codings) for codings in terms)


def check_terms(policy: Policy, rows: Rows, options: Options, remedy: Remedy) -> None:
    """Refuses a small cell, even one that has no column: the others give it by subtraction."""
    _check_follow_up(policy, rows, options, remedy)
    if options.recipe is None or not len(rows.weights):
        return
    terms = _terms(rows, options) or [(Variable(name, name),) for name in rows.input_order]
    factors = _as_factors(rows.inputs, terms, options)
    for term in terms:
        columns = list(dict.fromkeys(variable.column for variable in term))
        if len(columns) == 1 and columns[0] not in factors:
            continue
        name = ":".join(variable.name for variable in term)
        cells = _cells(
            [factors[column] for column in columns if column in factors], len(rows.weights)
        )
        counts = np.bincount(cells[cells >= 0])
        if is_few(counts.astype(float), policy.min_count).any():
            raise refusal("min_count", f"term '{name}' has a cell of too few rows; {remedy(name)}")
        numbers = [_numbers(rows.inputs, column) for column in columns if column not in factors]
        if numbers:
            with np.errstate(all="ignore"):
                matrix = np.column_stack([*numbers, np.prod(numbers, axis=0)])
            in_order = np.argsort(cells, kind="stable")[np.count_nonzero(cells < 0) :]
            for own in np.split(in_order, counts.cumsum()[:-1]):
                check_numbers(policy, matrix[own], [name] * matrix.shape[1], remedy)


def _check_follow_up(policy: Policy, rows: Rows, options: Options, remedy: Remedy) -> None:
    """Entry counts as the time does, and the strata as a category's levels do."""
    if rows.entries is not None:
        name = options.entry or ""
        check_numbers(policy, rows.entries[:, None], [name], remedy)
        if is_few(rows.never_at_risk, policy.min_missing):
            reason = f"column '{name}' is not before the time in so few rows"
            raise refusal("min_missing", f"{reason} that they could be singled out; {remedy(name)}")
    for name, labels in zip(options.strata, rows.strata, strict=True):
        check_labels(policy, labels, name, remedy)
    if len(rows.strata) > 1 and len(rows.weights):
        cells = _cells([labels.codes for labels in rows.strata], len(rows.weights))
        counts = np.bincount(cells[cells >= 0])
        advice = f"name fewer columns under {option('strata')}"
        if np.count_nonzero(counts) > policy.max_levels:
            raise refusal("max_levels", f"there are too many strata; {advice}")
        if is_few(counts.astype(float), policy.min_count).any():
            raise refusal("min_count", f"a stratum has too few rows; {advice}")


def _terms(rows: Rows, options: Options) -> list[Term]:
    recipe = options.recipe
    return recipe.formula.terms(rows.input_order) if recipe and recipe.formula else []


def _as_factors(inputs: Inputs, terms: list[Term], options: Options) -> dict[str, Indices]:
    """Each row's level, or -1, in the columns whose values a model can tell apart one by one.

    With the intercept, k functions of a number can do that if it has at most k + 1 values.
    """
    recipe = options.recipe
    assert recipe is not None

    @cache
    def origins(column: str) -> set[str]:
        return set(map(fold, recipe.inputs_of([column])))

    products = {
        (origin, frozenset(each for each in term if origin in origins(each.column)))
        for term in terms
        for variable in term
        for origin in origins(variable.column)
    }
    functions = Counter[str]()
    for origin, variables in products:
        functions[origin] += math.prod(variable.width for variable in variables)
    factors = dict(
        zip(inputs.category_names, (each.codes for each in inputs.categories), strict=True)
    )
    crossed = {variable.column for term in terms if len(term) > 1 for variable in term}
    for name in inputs.names:
        most = 1 + max((functions[origin] for origin in origins(name)), default=1)
        if most <= 2 and name not in crossed:
            continue  # The check of single columns has seen to it.
        x = _numbers(inputs, name)
        if len(_distinct(x[:_FIRST_ROWS])) <= most and len(values := _distinct(x)) <= most:
            factors[name] = np.where(np.isfinite(x), np.searchsorted(values, x), -1)
    return factors


def _distinct(x: Array) -> Array:
    return np.unique(x[np.isfinite(x)])


def _numbers(inputs: Inputs, name: str) -> Array:
    return as_vector(take_columns(inputs.X, [inputs.names.require(name, "formula")]))


def _cells(factors: list[Indices], height: int) -> Indices:
    """A number for each combination of levels. Rows that lack one have -1."""
    cells = np.zeros(height, dtype=np.intp)
    lacking = np.zeros(height, dtype=np.bool_)
    for codes in factors:
        lacking |= codes < 0
        cells = cells * (codes.max() + 1) + codes.clip(0)
        if cells.max() > height:
            cells = np.unique(cells, return_inverse=True)[1]
    return np.where(lacking, -1, cells)


class EncodedCheck:
    """For the matrix itself, whose constants and levels come from the driver."""

    def __init__(self, policy: Policy, source: Source, rows: Rows) -> None:
        self._policy = policy
        self._source = source
        self._weighted = rows.weights > 0
        self._outside = usable(rows.outside, source.options).inputs if rows.outside else None

    def __call__(self, schema: Schema, X: Matrix) -> None:
        policy = self._policy
        with self._source.named_in_errors():
            inside = X if self._weighted.all() else X[self._weighted]
            check_numbers(policy, inside, schema.features, lambda _: f"change {option('formula')}")
            if self._outside is not None:
                with among_those_left_out():
                    outside = schema.encode(self._outside)
                    check_numbers(policy, outside, schema.features, lambda _: CHANGE_WHERE)
        self._outside = None
