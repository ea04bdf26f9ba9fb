"""Reading rows to score, whose columns may have no names."""

from dataclasses import replace

import numpy as np

from dfal_workers.data.design.schema import Schema
from dfal_workers.data.formats.opening import read_table
from dfal_workers.data.names import Names, as_index
from dfal_workers.data.source import Source
from dfal_workers.data.tables.table import MatrixTable, Table
from dfal_workers.errors import InputError, option


def needed_columns(schema: Schema, with_strata: bool) -> list[str]:
    """In the order of the training rows, if that is known. Otherwise the strata's come last."""
    options = schema.options
    if not (with_strata and options.strata):
        return schema.inputs
    strata = options.recipe.inputs_of(options.strata) if options.recipe else options.strata
    inputs = Names(tuple(schema.inputs))
    columns = [*inputs, *(name for name in strata if inputs.find(name) is None)]
    named = Names(options.columns or ())
    return sorted(columns, key=lambda name: (named.find(name) or 0, as_index(name) or 0))


def read_new_rows(
    source: Source, schema: Schema, inputs: list[str], identifier: str | None
) -> Table:
    """Without a header, rows may hold the training file's columns, or just the model's."""
    wanted = inputs if identifier is None else dict.fromkeys([*inputs, identifier])
    options = replace(
        source.options,
        features=tuple(wanted),
        numeric=(),
        target=None,
        event=None,
        entry=None,
        strata=(),
        columns=None,
    )
    if options.recipe is not None:
        options = replace(options, derive=(), formula=None, offset=None, exposure=None)
    trained = schema.options.columns
    layouts: list[tuple[str, ...] | None] = [source.options.columns]
    if source.options.columns is None and trained is not None and source.X is None:
        outcomes = {Names(trained).find(name) for name in _outcomes(schema)}
        features = tuple(name for place, name in enumerate(trained) if place not in outcomes)
        layouts = [trained, features, None]
    faults = []
    for columns in layouts:
        try:
            table = read_table(replace(source, options=replace(options, columns=columns)), None)
            return _named(table, schema, inputs)
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _outcomes(schema: Schema) -> list[str]:
    options = schema.options
    return [name for name in (options.target, options.event, options.entry) if name]


def _named(table: Table, schema: Schema, inputs: list[str]) -> Table:
    if table.open_ended or not isinstance(table.names.listed, range):
        return table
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
    elif not _skips_numbers(inputs) and not _is_width_of_follow_up(schema, width):
        raise InputError(f"rows have {width} values, but the model takes {len(inputs)}")
    return table


def _is_width_of_follow_up(schema: Schema, width: int) -> bool:
    """Whether a training matrix may have ended there, with a column that is no feature."""
    options = schema.options
    return width in {
        as_index(name or "") for name in (options.event, options.entry, *options.strata)
    }


def _skips_numbers(inputs: list[str]) -> bool:
    """Whether the model uses only some of a matrix's numbered columns."""
    indices = [as_index(name) for name in inputs]
    return None not in indices and indices != list(range(1, len(inputs) + 1))
