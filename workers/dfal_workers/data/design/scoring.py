"""New rows as the features of a fitted model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.cells.markers import marker_warnings
from dfal_workers.data.design.incomplete import Gaps
from dfal_workers.data.design.new_rows import needed_columns, read_new_rows
from dfal_workers.data.design.roles import summed_offsets
from dfal_workers.data.design.rows import Inputs
from dfal_workers.data.design.schema import Schema
from dfal_workers.data.design.strata import column_levels
from dfal_workers.data.names import Names, some
from dfal_workers.data.source import Options, Source
from dfal_workers.data.tables.table import Matrix, Table, as_vector
from dfal_workers.errors import InputError, option
from dfal_workers.linear import linear_predictor
from dfal_workers.records import Record


class Scores(Record):
    values: Array
    """Each row's linear predictors, or NaN where a value is missing and cannot be filled.

    A row with no exposure has minus infinity, the logarithm of its mean.
    """
    features: Matrix
    unseen: Mask
    """The rows with a level that the model never saw."""
    strata: Indices
    """Positions in `Schema.strata`, or −1 for a row in none. All are 0 unless asked for."""
    lines: Indices
    """Each row's line in its file, or its place from 1 where there are no lines."""
    identifiers: list[str] | None
    warnings: list[str]


def score_rows(
    source: Source,
    schema: Schema,
    coefficients: Array,
    intercepts: Array,
    with_strata: bool = False,
    identifier: str | None = None,
) -> Scores:
    """`coefficients` has a row for each output. `identifier` names a column to carry through."""
    options = replace(source.options, scoring=True)
    needed = needed_columns(schema, with_strata)
    with source.named_in_errors():
        table = read = read_new_rows(replace(source, options=options), schema, needed, identifier)
        identifiers = None if identifier is None else _identifiers(table, identifier)
        if options.recipe is not None:
            from dfal_workers.data.design.derived import DerivedTable

            _find(table, needed)
            table = DerivedTable(table, options.recipe, options)
        if options.on_missing == "mean" and schema.fills is None:
            advice = f"set {option('on_missing')} to drop"
            raise InputError(f"the model has no means to fill with; {advice}")
        new = [m for m in options.missing_values if m not in schema.options.missing_values]
        table.warnings += marker_warnings(new, [table.names], options)
        numeric = range(len(table.names)) if table.open_ended else _find(table, schema.numeric)
        labelled = list(_find(table, list(schema.levels)))
        stratified = list(_find(table, list(schema.options.strata) if with_strata else []))
        X, _ = table.gather(numeric, [], list(dict.fromkeys([*labelled, *stratified])), options)
        gaps = Gaps(table, options)
        gaps.in_numbers(table, numeric, X, feature=True)
        categories, unseen = _categories(table, labelled, schema, options, gaps)
        strata = _strata(table, stratified, schema, options, gaps)
        names = table.names if table.open_ended else schema.numeric_names
        inputs = Inputs(names, X, Names(tuple(schema.levels)), categories, table.open_ended)
        offsets, unexposed = _offsets(table, options, gaps)
        with np.errstate(all="ignore"):
            features = schema.encode(inputs)
            values = linear_predictor(features, coefficients.T, intercepts)
            values += 0.0 if offsets is None else offsets[:, None]
        if not np.isfinite(values[~gaps.rows]).all():
            raise InputError("some values are so large that the prediction overflows")
        values[unexposed] = -np.inf
    if gaps.rows.any():
        table.warnings.append(
            f"{gaps.rows.sum()} of {table.height} rows have no prediction, "
            f"for missing values in {some(gaps.columns)}"
        )
    values[gaps.rows] = np.nan
    warnings = [*table.warnings, *gaps.warnings()]
    return Scores(values, features, unseen, strata, read.numbers_in_files(), identifiers, warnings)


def _identifiers(table: Table, name: str) -> list[str]:
    return table.texts(table.names.require(name, "identifier"))


def _categories(
    table: Table, columns: list[int], schema: Schema, options: Options, gaps: Gaps
) -> tuple[list[Labels], Mask]:
    """And the rows that have a level that the model never saw."""
    categories = []
    unseen = np.zeros(table.height, dtype=np.bool_)
    for name, column in zip(schema.levels, columns, strict=True):
        labels = table.labels(column, replace(options, known_levels=(*schema.levels[name],)))
        categories.append(labels)
        gaps.in_labels(table, column, labels, feature=True)
        positions = schema.level_positions(name, labels)
        if len(set(positions[positions >= 0])) < np.count_nonzero(positions >= 0):
            table.warnings.append(
                f"column '{name}' has codes that are the same number written in different "
                "ways; the model has one level for them"
            )
        is_new = np.append(positions < 0, False)[labels.codes]
        unseen |= is_new
        if is_new.any():
            table.warnings.append(
                f"column '{name}' has a level that the model never saw in {is_new.sum()} of "
                f"{table.height} rows; it adds nothing to their predictions"
            )
    return categories, unseen


def _strata(
    table: Table, columns: list[int], schema: Schema, options: Options, gaps: Gaps
) -> Indices:
    if not columns:
        return np.zeros(table.height, dtype=np.intp)
    found = []
    for column, levels in zip(columns, column_levels(schema.stratum_values), strict=True):
        found.append(table.labels(column, replace(options, known_levels=tuple(levels))))
        gaps.in_labels(table, column, found[-1])
    return schema.stratum_positions(found)


def _offsets(table: Table, options: Options, gaps: Gaps) -> tuple[Array | None, Mask]:
    """And the rows that have no exposure."""
    offset, exposure = (
        None if name is None else (table, _find(table, [name])[0])
        for name in (options.offset, options.exposure)
    )
    vectors = {
        role: as_vector(table.numbers([role[1]], options)) for role in (offset, exposure) if role
    }
    for (_, column), values in vectors.items():
        gaps.in_numbers(table, [column], values[:, None])
    unexposed = vectors[exposure] == 0 if exposure else np.zeros(table.height, dtype=np.bool_)
    return summed_offsets(vectors, offset, exposure, gaps.rows | unexposed), unexposed


def _find(table: Table, names: list[str]) -> Sequence[int]:
    found = [table.names.find(name) for name in names]
    if absent := [name for name, column in zip(names, found, strict=True) if column is None]:
        raise InputError(f"there is no column {some(absent)}, which the model needs")
    columns = [column for column in found if column is not None]
    return range(len(columns)) if columns == list(range(len(columns))) else columns
