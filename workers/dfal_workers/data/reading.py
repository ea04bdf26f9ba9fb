"""Reading a table's columns in their roles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.cells.labels import Labels, Purpose
from dfal_workers.data.cells.markers import marker_warnings
from dfal_workers.data.design.feature_columns import check_levels, feature_columns
from dfal_workers.data.design.flow import Flow
from dfal_workers.data.design.groups import refuse_measurements
from dfal_workers.data.design.incomplete import Gaps
from dfal_workers.data.design.roles import (
    Role,
    never_at_risk,
    refuse_any,
    summed_offsets,
)
from dfal_workers.data.design.rows import Inputs, Rows
from dfal_workers.data.names import some
from dfal_workers.data.source import Options, Source
from dfal_workers.data.tables.summary_rows import COLUMNS_SEARCHED, ends_with_sums
from dfal_workers.data.tables.table import Matrix, Table, as_vector
from dfal_workers.data.targets import target_named
from dfal_workers.data.targets.base import TargetColumn
from dfal_workers.errors import InputError, option


def read_rows(table: Table, source: Source, keeps_outside: bool = False) -> Rows:
    options = source.options
    frame = None
    if options.recipe is not None:
        from dfal_workers.data.design.model_frame import model_frame

        frame, options = model_frame(table, options)
        table = frame
    target = _role(table, table.y, options.target, "target")
    weight = _role(table, table.w, options.weights, "weights")
    offset, exposure, event, entry, group, fold = (
        _role(table, None, options.roles.get(key), key)
        for key in ("offset", "exposure", "event", "entry", "split.by", "cross_validation.by")
    )
    stratified = [role for name in options.strata if (role := _role(table, None, name, "strata"))]
    if target is None:
        inline = ", or give 'y' with 'X'" if source.X is not None else ""
        raise InputError(f"say which column to predict with {option('target')}{inline}")
    kind = target_named(source.target_kind)
    for key, meaning in kind.required().items():
        if getattr(options, key) is None:
            raise InputError(f"this {option('loss')} needs {option(key)}: {meaning}")
    used, numeric, categorical = feature_columns(table, options)
    tables = filter(None, (table, table.y, table.w))
    table.warnings += marker_warnings(options.missing_values, [t.names for t in tables], options)
    source.check_width(len(used))
    if not used:
        refuse_measurements(stratified, options)
    own = [None if kind.labelled else target, weight, offset, exposure, entry]
    coded = [target if kind.labelled else None, event, group, fold, *stratified]
    labelled = [*categorical, *(role[1] for role in coded if role and role[0] is table)]
    X, vectors = _numbers(table, numeric, [role for role in own if role], labelled, options)
    outside = np.zeros(table.height, dtype=np.bool_) if frame is None else frame.outside
    gaps = Gaps(table, options, None if frame is None else outside)
    if isinstance(X, np.ndarray) and ends_with_sums([*vectors.values(), *X.T[:COLUMNS_SEARCHED]]):
        table.summary_rows.add(table.height - 1)
    gaps.in_numbers(table, numeric, X, feature=True)
    for (holder, column), vector in vectors.items():
        gaps.in_numbers(holder, [column], vector[:, None])

    def labels(holder: Table, column: int, purpose: Purpose, feature: bool = False) -> Labels:
        found = holder.labels(column, options, purpose)
        if feature:
            check_levels(holder, column, found, options)
        gaps.in_labels(holder, column, found, feature)
        if purpose != "classes" and found.repeated_keys():
            table.warnings.append(
                f"column '{holder.names[column]}' has codes that are the same number written in "
                "different ways; they are kept apart, so write them alike if they mean the same"
            )
        if found.merged_case:
            table.warnings.append(
                f"column '{holder.names[column]}' has values that differ only in letter case; "
                f"they count as one unless you set {option('match_case')}"
            )
        return found

    categories = [labels(table, column, "levels", feature=True) for column in categorical]
    weights = vectors[weight] if weight else np.ones(table.height)
    if weight:
        refuse_any(weight, (weights < 0) & ~outside, "is a negative weight")
    names = table.names if isinstance(numeric, range) else table.names.pick(numeric)
    open_ended = table.open_ended and options.features is None
    values = labels(*target, "classes") if kind.labelled else vectors[target]
    events = labels(*event, "classes") if event else None
    groups, folds = (labels(*role, "sites") if role else None for role in (group, fold))
    strata = tuple(labels(*role, "levels") for role in stratified)
    unexposed = np.zeros(table.height, dtype=np.bool_)
    if exposure and not kind.labelled and not event:
        # Every model expects no count there, so such a row says nothing about any.
        unexposed = (vectors[exposure] == 0) & (vectors[target] == 0) & ~gaps.rows & ~outside
    left_out = gaps.rows | unexposed | outside
    too_late = np.zeros(table.height, dtype=np.bool_)
    if entry and target in vectors:
        too_late = never_at_risk(vectors, entry, target, left_out, options)
        left_out |= too_late
    y = kind.read(TargetColumn(target, values, left_out, bool(weight), options, table.warnings))
    rows = Rows(
        Inputs(names, X, table.names.pick(categorical), categories, open_ended),
        table.names.pick(used) if categorical and not open_ended else names,
        y,
        weights,
        groups,
        table.form,
        frozenset(name for name in options.exclude if table.has_column(name)),
        summed_offsets(vectors, offset, exposure, left_out),
        events,
        folds,
        table.encoding_doubt,
        gaps.summary_doubt(),
        dropped=int(left_out.sum() - outside.sum()),
        unexposed=int(unexposed.sum()),
        warnings=[*table.warnings, *gaps.warnings()],
        left_out=gaps.left_out(events or y),
        flow=None if frame is None else Flow(outside, frame.undecided, groups),
        entries=vectors[entry] if entry else None,
        strata=strata,
        never_at_risk=int(too_late.sum()),
    )
    if not left_out.any():
        return rows
    if keeps_outside and outside.any():
        rows = replace(rows, outside=rows.take(outside))
    height = table.height - int(outside.sum())
    if incomplete := int(gaps.rows.sum()):
        columns = some(gaps.columns)
        rows.warnings.append(
            f"dropped {incomplete} of {height} rows for missing values in {columns}"
        )
    if unexposed.any():
        rows.warnings.append(
            f"left out {unexposed.sum()} of {height} rows that have no exposure in "
            f"'{options.exposure}' and no count, as they carry no information"
        )
    if too_late.any():
        rows.warnings.append(
            f"dropped {too_late.sum()} of {height} rows whose entry in '{options.entry}' is not "
            "before their time, as they are never at risk"
        )
    return replace(rows.take(~left_out, spend=True), kept=~left_out)


def _role(table: Table, own: Table | None, name: str | None, key: str) -> Role | None:
    if own is not None:
        return own, 0
    if name is None:
        return None
    column = table.names.require(name, key)
    if table.names[column] in table.repeats:
        raise InputError(f"more than one column is named '{name}', which {option(key)} names")
    return table, column


def _numbers(
    table: Table, numeric: Sequence[int], roles: list[Role], labelled: list[int], options: Options
) -> tuple[Matrix, dict[Role, Array]]:
    inside = list(dict.fromkeys(column for holder, column in roles if holder is table))
    vectors = {
        (holder, column): as_vector(holder.numbers([column], options))
        for holder, column in roles
        if holder is not table
    }
    X, own = table.gather(numeric, inside, list(dict.fromkeys(labelled)), options)
    return X, vectors | {(table, column): one for column, one in zip(inside, own, strict=True)}
