"""How columns become features, as the whole network agreed. Stored in every result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.cells.labels import Labels, label_text
from dfal_workers.data.cells.levels import LevelIndex
from dfal_workers.data.cells.markers import Marker, names_a_column
from dfal_workers.data.cells.missing import ALSO_A_CODE
from dfal_workers.data.design.gaps import filled, surely_finite
from dfal_workers.data.design.model_matrix import (
    CodedVariable,
    Entries,
    assembled,
    coded_terms,
    column_names,
    numeric_width,
    polynomial_degrees,
    term_name,
)
from dfal_workers.data.design.polynomials import Recurrence
from dfal_workers.data.design.rows import Inputs
from dfal_workers.data.design.strata import Stratum, row_strata, stratum_name
from dfal_workers.data.expressions.formula import Term
from dfal_workers.data.names import Names, as_index
from dfal_workers.data.source import Label, Options
from dfal_workers.data.tables.pages import is_paged, rebuilt, row_runs
from dfal_workers.data.tables.table import Matrix, take_columns
from dfal_workers.errors import InputError

_FORMATS = (1, 2, 3, 4, 5, 6)
"""2 has levels such as 250.1 and 250.10, which a reader of format 1 would take for one.
3 has reference levels, an offset or an exposure.
4 has markers for one column, columns under `numeric`, or a level NA.
5 has derived columns or a formula.
6 has late entry or strata."""
_DENSE_LEVELS = 200
"""With more levels than this, and more than there are numeric columns, a shard is sparse."""


@dataclass(frozen=True)
class Schema:
    """The features are the numeric columns, then `column=level` for each categorical one.

    With a formula those columns are its variables, and the features are its terms' columns.
    """

    numeric: list[str] = field(default_factory=list)
    levels: dict[str, list[Label]] = field(default_factory=dict)
    order: list[str] | None = None
    """The columns as the first node holds them, if categorical ones are among them."""
    fills: list[float] | None = None
    """The pooled mean of each numeric column and each level, if missing values are filled."""
    classes: list[Label] | None = None
    """The negative and the positive label, or all of many."""
    options: Options = field(default_factory=Options)
    warnings: list[str] = field(default_factory=list)
    references: dict[str, int] = field(default_factory=dict)
    """For some categorical columns, the position of a level that gets no feature."""
    event: Label | None = None
    folds: list[Label] = field(default_factory=list)
    """These two say what the values of those columns mean, while fitting."""
    has_constant: bool = True
    """Whether the model has an intercept or a baseline, which decides a formula's coding."""
    recurrences: dict[str, Recurrence] = field(default_factory=dict)
    """For the columns under scale() or poly()."""
    stratum_values: list[Stratum] = field(default_factory=list)
    """The combinations of the columns under `strata` that occur at any site, in order of levels."""

    @cached_property
    def strata(self) -> list[str]:
        """The name of each."""
        return [stratum_name(self.options.strata, values) for values in self.stratum_values]

    def stratum_positions(self, columns: Sequence[Labels]) -> Indices:
        """Where each row's values in the columns under `strata` stand among the strata, or -1."""
        return row_strata(columns, self.stratum_values, self.options.match_case)

    @cached_property
    def terms(self) -> list[Term] | None:
        recipe = self.options.recipe
        if recipe is None or recipe.formula is None:
            return None
        columns = Names(tuple(self.order or self.numeric))
        terms = recipe.formula.terms(columns)
        for variable in (variable for term in terms for variable in term):
            is_factor = variable.basis is None and variable.column in self.levels
            if not is_factor and self.numeric_names.find(variable.column) is None:
                raise InputError(f"the encoding has no column '{variable.column}' for the formula")
        return terms

    @cached_property
    def degrees(self) -> dict[str, int]:
        """Of the `recurrences` that the formula needs."""
        return polynomial_degrees(self.terms or ())

    @property
    def has_recurrences(self) -> bool:
        return all(
            name in self.recurrences and self.recurrences[name].reaches(degree)
            for name, degree in self.degrees.items()
        )

    @cached_property
    def _codings(self) -> list[list[CodedVariable]]:
        return coded_terms(self.terms or (), self.levels, self.references, self.has_constant)

    @cached_property
    def coded(self) -> dict[str, list[str]]:
        """The features of each categorical column, or of each term of a formula."""
        if self.terms is not None:
            return {term_name(codings): column_names(codings) for codings in self._codings}
        return {
            name: [
                f"{name}={label_text(v)}"
                for k, v in enumerate(levels)
                if k != self.references.get(name)
            ]
            for name, levels in self.levels.items()
        }

    @cached_property
    def features(self) -> list[str]:
        if self.terms is not None:
            return [name for codings in self._codings for name in column_names(codings)]
        return [*self.numeric, *(name for names in self.coded.values() for name in names)]

    @property
    def inputs(self) -> list[str]:
        """The columns that new rows must have."""
        columns = self.order or [*self.numeric, *self.levels]
        added = [name for name in (self.options.offset, self.options.exposure) if name]
        if (recipe := self.options.recipe) is not None:
            columns = recipe.inputs_of([*columns, *added])
            added = []
        elif not added:
            return columns
        # Rows without names have their columns in the order of the training rows.
        columns = list(dict.fromkeys([*columns, *added]))
        named = Names(self.options.columns or ())
        return sorted(columns, key=lambda name: (named.find(name) or 0, as_index(name) or 0))

    def to_json(self) -> dict[str, Any]:
        by_form = any(index.goes_by_form for index in self._level_indexes.values())
        options = self.options
        newest = self.references or options.offset or options.exposure
        added: dict[str, Any] = {
            "references": self.references,
            "offset": options.offset,
            "exposure": options.exposure,
            "event": options.event,
            "as_numbers": list(options.numeric),
        }
        version = 4 if self._needs_format_4 else 3 if newest else 2 if by_form else 1
        if options.recipe is not None:
            version = 5
            added |= {
                "derive": [list(pair) for pair in options.derive],
                "formula": options.formula,
                "no_constant": not self.has_constant,
                "recurrences": {name: each.to_json() for name, each in self.recurrences.items()},
            }
        if options.entry or options.strata:
            version = 6
            added |= {
                "entry": options.entry,
                "strata": list(options.strata),
                "stratum_values": [list(values) for values in self.stratum_values],
            }
        return {key: value for key, value in added.items() if value} | {
            "format": version,
            "numeric": self.numeric,
            "levels": [[name, levels] for name, levels in self.levels.items()],
            "order": self.order,
            "fills": self.fills,
            "classes": self.classes,
            "target": self.options.target,
            "columns": self.options.columns and list(self.options.columns),
            "missing_values": list(self.options.missing_values),
            "on_missing": self.options.on_missing,
            "match_case": self.options.match_case,
        }

    @property
    def _needs_format_4(self) -> bool:
        has_na = any(word in levels for levels in self.levels.values() for word in ALSO_A_CODE)
        return bool(has_na or self.options.numeric or self._column_markers)

    @property
    def _column_markers(self) -> list[Marker]:
        markers = self.options.missing_values
        names = Names(tuple(self.inputs) if markers else ())
        return [marker for marker in markers if names_a_column(marker, names)]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Schema:
        if stored.get("format") not in _FORMATS:
            raise InputError("the result was saved in a format that this version cannot read")
        options = Options(
            target=stored["target"],
            columns=stored["columns"] and tuple(stored["columns"]),
            missing_values=tuple(stored["missing_values"]),
            on_missing=stored["on_missing"],
            match_case=stored["match_case"],
            offset=stored.get("offset"),
            exposure=stored.get("exposure"),
            event=stored.get("event"),
            entry=stored.get("entry"),
            strata=tuple(stored.get("strata", ())),
            numeric=tuple(stored.get("as_numbers", ())),
            derive=tuple((name, text) for name, text in stored.get("derive", ())),
            formula=stored.get("formula"),
        )
        parts = stored["order"], stored["fills"], stored["classes"], options
        references = dict(stored.get("references", {}))
        schema = cls(stored["numeric"], dict(stored["levels"]), *parts, references=references)
        schema = replace(schema, stratum_values=list(map(tuple, stored.get("stratum_values", ()))))
        if options.formula is not None:
            found = stored.get("recurrences", {})
            recurrences = {name: Recurrence.from_json(each) for name, each in found.items()}
            has_constant = not stored.get("no_constant")
            schema = replace(schema, has_constant=has_constant, recurrences=recurrences)
        if stored["format"] >= 4 or not (unheeded := schema._column_markers):
            return schema
        # That model was fitted with such values as data.
        markers = tuple(one for one in options.missing_values if one not in unheeded)
        return replace(schema, options=replace(options, missing_values=markers))

    def encode(self, inputs: Inputs) -> Matrix:
        """The rows as features. They are not copied if they already are in that form.

        The inputs may be spent by it.
        """
        if self.terms is not None:
            return self._model_matrix(inputs)
        X = inputs.X
        width = len(self.features)
        if not isinstance(X, np.ndarray) or not is_paged(X) or not self._stays_dense:
            return self._encode(inputs)
        in_order = inputs.names.keys == self.numeric_names.keys
        if in_order and not self.levels and (self.fills is None or surely_finite(X)):
            return X
        return rebuilt(X, width, lambda rows: self._encode(inputs.take(rows)))

    @property
    def _stays_dense(self) -> bool:
        return len(self.features) - len(self.numeric) <= max(_DENSE_LEVELS, len(self.numeric))

    def _encode(self, inputs: Inputs) -> Matrix:
        X = self._aligned(inputs)
        fills = None if self.fills is None else np.array(self.fills)
        if fills is not None:
            X = filled(X, fills[: len(self.numeric)])
        if not self.levels:
            return X
        rows, columns, values = self._indicators(inputs, fills)
        shape = (X.shape[0], len(self.features) - len(self.numeric))
        if isinstance(X, np.ndarray) and self._stays_dense:
            coded = np.zeros(shape)
            coded[rows, columns] = values
            return np.hstack([X, coded])
        from scipy.sparse import csr_array, hstack

        parts = [csr_array(X), csr_array((values, (rows, columns)), shape=shape)]
        return hstack(parts, format="csr")

    def _model_matrix(self, inputs: Inputs) -> Matrix:
        """A run of rows at a time, so that no temporary is as large as the matrix."""
        if not self.has_recurrences:
            raise InputError("the encoding lacks the constants of scale() or poly()")
        width = len(self.features)
        height = inputs.X.shape[0]
        if not width:
            return np.empty((height, 0))
        dense = numeric_width(self._codings)
        is_dense = width - dense <= max(_DENSE_LEVELS, dense)

        def block(rows: slice) -> Matrix:
            own = inputs.take(rows)
            with np.errstate(all="ignore"):
                return assembled(self._term_entries(own), own.X.shape[0], width, is_dense)

        if is_dense and is_paged(inputs.X):
            return rebuilt(inputs.X, width, block)
        runs = row_runs(height, width if is_dense else dense + len(self._codings))
        if not is_dense:
            from scipy.sparse import vstack

            return vstack([block(rows) for rows in runs or [slice(0)]], format="csr")
        matrix = np.empty((height, width))
        for rows in runs:
            matrix[rows] = block(rows)
        return matrix

    def _term_entries(self, inputs: Inputs) -> Iterator[Entries]:
        X = self._aligned(inputs)
        X = X if isinstance(X, np.ndarray) else X.toarray()
        fills = None if self.fills is None else np.array(self.fills)
        if fills is not None:
            X = filled(X, fills[: len(self.numeric)])
        ends = np.cumsum([len(self.numeric), *map(len, self.levels.values())])
        shares = (
            {} if fills is None else dict(zip(self.levels, np.split(fills, ends)[1:], strict=False))
        )

        def entries(coding: CodedVariable) -> Entries:
            name = coding.variable.column
            if coding.levels is None:
                x = X[:, self.numeric_names.require(name, "formula")]
                return coding.of_numbers(x, self.recurrences)
            labels = inputs.categories[inputs.category_names.require(name, "categorical")]
            positions = np.append(self.level_positions(name, labels), -1)[labels.codes]
            lacking = labels.codes < 0
            if name not in shares or not lacking.any():
                return coding.of_levels(positions)
            indicators = positions[:, None] == np.arange(len(coding.levels))
            return coding.of_shares(np.where(lacking[:, None], shares[name], indicators))

        return (reduce(Entries.times, map(entries, codings)) for codings in self._codings)

    def level_positions(self, name: str, labels: Labels) -> Indices:
        """Where each of a site's values stands among the column's levels, or -1."""
        return self._level_indexes[name].positions(labels)

    @cached_property
    def _level_indexes(self) -> dict[str, LevelIndex]:
        match_case = self.options.match_case
        return {name: LevelIndex(levels, match_case) for name, levels in self.levels.items()}

    @cached_property
    def numeric_names(self) -> Names:
        counting = all(name == str(number) for number, name in enumerate(self.numeric, 1))
        return Names(range(1, len(self.numeric) + 1) if counting else tuple(self.numeric))

    @cached_property
    def _indices(self) -> Indices:
        indices = map(as_index, self.numeric)
        return np.array([-1 if index is None else index for index in indices], dtype=np.intp)

    def _aligned(self, inputs: Inputs) -> Matrix:
        if inputs.names.listed == self.numeric_names.listed:
            return inputs.X
        if not inputs.open_ended:
            order = [inputs.names.require(name, "features") for name in self.numeric]
            return take_columns(inputs.X, range(len(order)) if _counts_up(order) else order)
        from scipy.sparse import csr_array

        X: csr_array = inputs.X
        assert isinstance(inputs.names.listed, range)
        first = inputs.names.listed.start
        width = max(X.shape[1] + first, int(self._indices.max(initial=0)) + 1)
        if (self._indices < 0).any():
            raise InputError("LIBSVM has numbered features, but the model's have names")
        if self.numeric_names.listed == range(first, width):
            return csr_array((X.data, X.indices, X.indptr), shape=(X.shape[0], width - first))
        by_index = csr_array((X.data, X.indices + first, X.indptr), shape=(X.shape[0], width))
        return take_columns(by_index, self._indices.tolist())

    def _indicators(self, inputs: Inputs, fills: Array | None) -> tuple[Indices, Indices, Array]:
        rows = []
        columns = []
        values = []
        start = 0
        kept = np.ones(sum(map(len, self.levels.values())), dtype=bool)
        for name, levels in self.levels.items():
            labels = inputs.categories[inputs.category_names.require(name, "categorical")]
            positions = np.append(self.level_positions(name, labels), -1)[labels.codes]
            known = np.flatnonzero(positions >= 0)
            rows.append(known)
            columns.append(start + positions[known])
            values.append(np.ones(len(known)))
            if fills is not None:
                lacking = np.flatnonzero(labels.codes < 0)
                span = np.arange(start, start + len(levels))
                rows.append(np.repeat(lacking, len(levels)))
                columns.append(np.tile(span, len(lacking)))
                values.append(np.tile(fills[len(self.numeric) + span], len(lacking)))
            if name in self.references:
                kept[start + self.references[name]] = False
            start += len(levels)
        among_all = np.concatenate(columns)
        used = kept[among_all]
        places = kept.cumsum()[among_all] - 1
        return np.concatenate(rows)[used], places[used], np.concatenate(values)[used]


def _counts_up(order: list[int]) -> bool:
    return order == list(range(len(order)))
