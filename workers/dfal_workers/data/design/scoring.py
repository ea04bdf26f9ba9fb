"""New rows as the features of a fitted model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.cells.markers import marker_warnings
from dfal_workers.data.design.incomplete import Gaps
from dfal_workers.data.design.roles import summed_offsets
from dfal_workers.data.design.rows import Inputs
from dfal_workers.data.design.schema import Schema
from dfal_workers.data.formats.opening import read_table
from dfal_workers.data.names import Names, as_index, some
from dfal_workers.data.source import Options, Source
from dfal_workers.data.tables.table import MatrixTable, Table, as_vector
from dfal_workers.errors import InputError, option
from dfal_workers.linear import linear_predictor
from dfal_workers.records import Record


class Scores(Record):
    values: Array
    """Each row's linear predictors, or NaN where a value is missing and cannot be filled.

    A row with no exposure has minus infinity, the logarithm of its mean.
    """
    warnings: list[str]


def score_rows(source: Source, schema: Schema, coefficients: Array, intercepts: Array) -> Scores:
    """`coefficients` has a row for each output."""
    options = replace(source.options, scoring=True)
    with source.named_in_errors():
        table = _read(replace(source, options=options), schema)
        if options.recipe is not None:
            from dfal_workers.data.design.derived import DerivedTable

            _find(table, schema.inputs)
            table = DerivedTable(table, options.recipe, options)
        if options.on_missing == "mean" and schema.fills is None:
            advice = f"set {option('on_missing')} to drop"
            raise InputError(f"the model has no means to fill with; {advice}")
        new = [m for m in options.missing_values if m not in schema.options.missing_values]
        table.warnings += marker_warnings(new, [table.names], options)
        numeric = range(len(table.names)) if table.open_ended else _find(table, schema.numeric)
        labelled = list(_find(table, list(schema.levels)))
        X, _ = table.gather(numeric, [], labelled, options)
        gaps = Gaps(table, options)
        gaps.in_numbers(table, numeric, X, feature=True)
        categories = []
        for name, column in zip(schema.levels, labelled, strict=True):
            labels = table.labels(column, replace(options, known_levels=(*schema.levels[name],)))
            categories.append(labels)
            gaps.in_labels(table, column, labels, feature=True)
            positions = schema.level_positions(name, labels)
            if len(set(positions[positions >= 0])) < np.count_nonzero(positions >= 0):
                table.warnings.append(
                    f"column '{name}' has codes that are the same number written in different "
                    "ways; the model has one level for them"
                )
            if unseen := labels.counts()[positions < 0].sum():
                table.warnings.append(
                    f"column '{name}' has a level that the model never saw in {unseen} of "
                    f"{table.height} rows; it adds nothing to their predictions"
                )
        names = table.names if table.open_ended else schema.numeric_names
        inputs = Inputs(names, X, Names(tuple(schema.levels)), categories, table.open_ended)
        offsets, unexposed = _offsets(table, options, gaps)
        with np.errstate(all="ignore"):
            values = linear_predictor(schema.encode(inputs), coefficients.T, intercepts)
            values += 0.0 if offsets is None else offsets[:, None]
        if not np.isfinite(values[~gaps.rows]).all():
            raise InputError("some values are so large that the prediction overflows")
        values[unexposed] = -np.inf
    if gaps.rows.any():
        table.warnings.append(
            f"{gaps.rows.sum()} of {table.height} rows have no prediction, "
            f"for missing values in {some(gaps.columns)}"
        )
    return Scores(np.where(gaps.rows[:, None], np.nan, values), [*table.warnings, *gaps.warnings()])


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


def _read(source: Source, schema: Schema) -> Table:
    """Without a header, rows may hold the training file's columns, or just the model's."""
    options = replace(
        source.options,
        features=tuple(schema.inputs),
        numeric=(),
        target=None,
        event=None,
        columns=None,
    )
    if options.recipe is not None:
        options = replace(options, derive=(), formula=None, offset=None, exposure=None)
    trained = schema.options.columns
    layouts: list[tuple[str, ...] | None] = [source.options.columns]
    if source.options.columns is None and trained is not None and source.X is None:
        outcomes = {
            Names(trained).find(n or "") for n in (schema.options.target, schema.options.event)
        }
        features = tuple(name for place, name in enumerate(trained) if place not in outcomes)
        layouts = [trained, features, None]
    faults = []
    for columns in layouts:
        try:
            table = read_table(replace(source, options=replace(options, columns=columns)), None)
            return _named(table, schema)
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _named(table: Table, schema: Schema) -> Table:
    if table.open_ended or not isinstance(table.names.listed, range):
        return table
    inputs = schema.inputs
    width = len(table.names)
    if width == len(inputs):
        has_order = schema.options.columns or None not in map(as_index, inputs)
        if schema.options.recipe is not None and width > 1 and not has_order:
            raise InputError(f"the model computes columns, so name these with {option('columns')}")
        table.names = Names(tuple(inputs))
    elif schema.options.columns and width == len(schema.options.columns):
        table.names = Names(schema.options.columns)
    elif table.height == 0:
        return MatrixTable(np.empty((0, len(inputs))), inputs)
    elif not _skips_numbers(inputs) and as_index(schema.options.event or "") != width:
        raise InputError(f"rows have {width} values, but the model takes {len(inputs)}")
    return table


def _skips_numbers(inputs: list[str]) -> bool:
    """Whether the model uses only some of a matrix's numbered columns."""
    indices = [as_index(name) for name in inputs]
    return None not in indices and indices != list(range(1, len(inputs) + 1))


def _find(table: Table, names: list[str]) -> Sequence[int]:
    found = [table.names.find(name) for name in names]
    if absent := [name for name, column in zip(names, found, strict=True) if column is None]:
        raise InputError(f"there is no column {some(absent)}, which the model needs")
    columns = [column for column in found if column is not None]
    return range(len(columns)) if columns == list(range(len(columns))) else columns
