"""A table's columns, each as numbers or as levels, with the groups and the cohort."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.cells.markers import marker_warnings
from dfal_workers.data.description.kinds import MOST_LEVELS, Kinds
from dfal_workers.data.design.feature_columns import feature_columns
from dfal_workers.data.design.flow import Flow
from dfal_workers.data.design.incomplete import Gaps
from dfal_workers.data.source import Options, Source
from dfal_workers.data.tables.summary_rows import COLUMNS_SEARCHED, ends_with_sums
from dfal_workers.data.tables.table import MatrixTable, Table
from dfal_workers.errors import InputError, LimitError, PolicyError, option
from dfal_workers.records import Record

MOST_DESCRIBED = 2000
"""Columns. Nobody reads a longer table."""


class DescribedColumns(Record):
    """With an entry for each of the table's rows, in the cohort or not."""

    names: list[str]
    """In the table's order, with those that are left out."""
    values: dict[str, Array | Labels]
    left_out: dict[str, str]
    """With the reason, which follows the column's name in a sentence."""
    groups: Labels | None
    flow: Flow
    """Its own `groups` are the nodes of `split.by`."""
    excluded: list[str]
    """The names under `exclude` that the table has."""
    warnings: list[str]


def columns_read(base: Table, options: Options, by: str | None) -> list[str]:
    """Those of the table's own that a description needs. It evaluates no expression."""
    table = _with_derived(base, options)
    names = [*table.names.pick(_chosen(table, options, by)), *filter(None, [by])]
    if (recipe := options.recipe) is not None:
        of_where = [column.name for column in recipe.where.columns()] if recipe.where else []
        names = recipe.inputs_of([*names, *of_where])
    return list(base.names.pick(dict.fromkeys(base.names.require(name, "by") for name in names)))


def read_columns(base: Table, source: Source, by: str | None) -> DescribedColumns:
    # Nothing is dropped, but no message then advises it.
    options = replace(source.options, on_missing="drop")
    table = _with_derived(base, options)
    chosen = _chosen(table, options, by)
    if isinstance(base, MatrixTable):  # It may be sparse, and each column is made dense.
        source.check_size(8 * len(chosen) * base.height)
    group = None if by is None else _group_column(base, table, by, options)
    site = None if options.split_by is None else table.names.require(options.split_by, "split.by")
    roles = [column for column in (group, site) if column is not None]
    kinds = Kinds(base, table, chosen, options)
    try:
        values = _gather(table, kinds, roles, options)
    except PolicyError:
        raise
    except InputError:
        kinds.set_unreadable_aside()
        values = _gather(table, kinds, roles, options)
    groups = None if group is None else table.labels(group, options)
    if groups is not None and len(groups.keys) > MOST_LEVELS:
        raise _too_many_groups(by)
    flow = _flow(table, None if site is None else table.labels(site, options, "sites"))
    values = {c: own for c, own in values.items() if _is_kept(kinds, c, own, flow)}
    warnings = [*table.warnings, *_doubts(table, kinds, values, flow, options)]
    return DescribedColumns(
        list(table.names.pick(chosen)),
        {table.names[column]: own for column, own in values.items()},
        {table.names[column]: reason for column, reason in kinds.left_out.items()},
        groups,
        flow,
        [name for name in options.exclude if table.has_column(name)],
        list(dict.fromkeys(warnings)),
    )


def _with_derived(base: Table, options: Options) -> Table:
    if (recipe := options.recipe) is None:
        return base
    from dfal_workers.data.design.derived import DerivedTable

    recipe.check_names(base.names)
    return DerivedTable(base, recipe, options)


def _chosen(table: Table, options: Options, by: str | None) -> Sequence[int]:
    used = feature_columns(table, options)[0]
    if len(used) > MOST_DESCRIBED:
        advice = f"choose some with {option('features')}"
        raise LimitError(f"at most {MOST_DESCRIBED} columns can be described at once; {advice}")
    group = None if by is None else table.names.require(by, "by")
    return [column for column in used if column != group]


def _group_column(base: Table, table: Table, by: str, options: Options) -> int:
    column = table.names.require(by, "by")
    if base.has_column(by) and base.begins_with_more(column, MOST_LEVELS, options):
        raise _too_many_groups(by)
    return column


def _too_many_groups(by: str | None) -> InputError:
    fault = f"column '{by}' has too many different values to serve as the groups of {option('by')}"
    return InputError(f"{fault}; make a few with {option('derive')} and cut()")


def _gather(
    table: Table, kinds: Kinds, roles: list[int], options: Options
) -> dict[int, Array | Labels]:
    """In one pass. Each column is an array of its own, so that it can be let go of alone."""
    labelled = list(dict.fromkeys([*kinds.categorical, *roles]))
    vectors = table.gather([], kinds.numeric, labelled, options)[1]
    values: dict[int, Array | Labels] = dict(zip(kinds.numeric, vectors, strict=True))
    return values | {column: table.labels(column, options) for column in kinds.categorical}


def _flow(table: Table, sites: Labels | None) -> Flow:
    """Only a table with expressions has rows outside the cohort."""
    nowhere = np.zeros(table.height, dtype=np.bool_)
    return Flow(getattr(table, "outside", nowhere), getattr(table, "undecided", nowhere), sites)


def _is_kept(kinds: Kinds, column: int, values: Array | Labels, flow: Flow) -> bool:
    cohort = ~flow.outside if flow.outside.any() else slice(None)
    if isinstance(values, Labels):
        return kinds.keeps_levels(column, values.take(cohort))
    return kinds.keeps_numbers(column, values[cohort])


def _doubts(
    table: Table, kinds: Kinds, values: dict[int, Array | Labels], flow: Flow, options: Options
) -> list[str]:
    doubts = list(marker_warnings(options.missing_values, [table.names], options))
    if table.y is not None:
        doubts.append("the rows bring their own 'y', which is not described")
    for column, own in values.items():
        if not isinstance(own, Labels):
            continue
        subject = f"column '{table.names[column]}'"
        if column in kinds.not_numbers and not all(isinstance(key, str) for key in own.keys):
            doubts.append(f"{subject} is counted as categories, as {kinds.not_numbers[column]}")
        if own.merged_case:
            advice = f"they count as one unless you set {option('match_case')}"
            doubts.append(f"{subject} has values that differ only in letter case; {advice}")
    vectors = [own for own in values.values() if not isinstance(own, Labels)]
    if ends_with_sums(vectors[:COLUMNS_SEARCHED]):
        table.summary_rows.add(table.height - 1)
    return doubts + Gaps(table, options, flow.outside).warnings()
