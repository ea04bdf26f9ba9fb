"""Opening a node's rows under a policy, or refusing to."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from dfal_workers.data import Options, Site, Source, open_sites
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.design.rows import Rows
from dfal_workers.data.expressions.nodes import nearest
from dfal_workers.data.formats.files import store_of
from dfal_workers.data.names import some
from dfal_workers.data.profile.discretion import Discretion
from dfal_workers.data.reading import read_rows
from dfal_workers.data.storage.base import is_url
from dfal_workers.errors import InputError, option
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.protocol.reading import JobRequest
from dfal_workers.site.policy import cells, counts, remedies
from dfal_workers.site.policy.fills import RareGaps
from dfal_workers.site.policy.folds import FixedFolds
from dfal_workers.site.policy.rules import Policy, policy_in_force, refusal
from dfal_workers.site.policy.tables import AllowedTable, offered_tables, open_table
from dfal_workers.site.policy.times import check_follow_up, with_released_times
from dfal_workers.sums.summaries import NodeSummary

_ROLES = ["target", "features", "exclude", "categorical", "positive", "weights"]
_ROLES += ["offset", "exposure", "event", "on_missing", "numeric", "where", "derive", "formula"]
_ROLES += ["entry", "strata"]
"""All that a job may choose. Any other option is the site's."""
_WHERE = option("where")
_SITES_OPTIONS = [each for each in fields(Options) if each.name not in _ROLES]


class Admitted(NamedTuple):
    site: Site | NodeSummary
    folds: FixedFolds | None = None
    gaps: RareGaps | None = None
    columns: Sequence[str] = ()
    """Those of the site's table that the job reads."""


def policy_over(sources: Sequence[Source], data_root: str | None) -> Policy | None:
    """A program's own inline rows are no concern of the folder that it happens to run in."""
    first = sources[0]
    if not (data_root or first.confined or any(one.reads_host for one in sources)):
        return None
    for source in sources:
        # A URL outside the root is refused before any connection, even one to look for a policy.
        if source.path is not None and is_url(data_root or first.base):
            with source.named_in_errors():
                store_of(source, data_root)
    with next((one for one in sources if one.reads_host), first).named_in_errors():
        return policy_in_force(data_root or first.base)


def check_request(policy: Policy, source: Source) -> None:
    """The rules that need no rows."""
    with source.named_in_errors():
        if source.path is not None:
            reason = f"jobs cannot open a {option('path')} here, but name a {option('table')}"
            raise refusal("tables", f"{reason} in their spec; {offered_tables(policy)}")
        if source.table is None:
            return
        if source.options.folds_by is not None:
            reason = "the site cuts its tables into folds itself"
            raise refusal("folds", f"{reason}; leave {option('cross_validation.by')} out")
        given = [o.name for o in _SITES_OPTIONS if getattr(source.options, o.name) != o.default]
        for key in ["split"] if source.is_split else given:
            reason = f"only the site says how a table is read and split; leave {option(key)} out"
            raise refusal("tables", reason)


def open_freely(sources: Sequence[Source], data_root: str | None) -> list[Admitted]:
    """Without a policy. Under one, that is for inline rows and uploads, which are the job's own."""
    return list(map(Admitted, open_sites(sources, data_root)))


def columns_asked_for(policy: Policy, source: Source, root: str) -> list[str]:
    """By a job with expressions. None is evaluated, so a refusal tells nothing of the rows."""
    check_request(policy, source)
    with source.named_in_errors():
        return _columns_needed(open_allowed(policy, source, root), source.options)


def admit_table(
    policy: Policy, job: JobRequest, source: Source, loss: ShardLoss, root: str
) -> Admitted:
    check_request(policy, source)
    with source.named_in_errors():
        if policy.losses is not None and loss.name not in policy.losses:
            allowed = some(policy.losses, 20) or "none"
            raise refusal("losses", f"'{loss.name}' is not allowed here; the site allows {allowed}")
        if policy.share == "scales" != job.share:
            advice = f"set {option('solver.share')} to scales, and do without"
            advice += f" {option('inference')} and the method 'newton', which need one"
            raise refusal("share", f"no covariance matrix may leave the site; {advice}")
        table = open_allowed(policy, source, root)
        reading = with_sites_reading(policy, table, source)
        known = replace(reading.options, decimal=None)
        needed = _columns_needed(table, known) if known.recipe else None
        rows = with_released_times(policy, job.plan, _read_rows(policy, table, reading))
        check_follow_up(policy, job.plan, rows, reading)
        _check_tail(policy, rows, loss)
    folds = FixedFolds(policy, source, rows)
    if job.folds is not None:
        folds.of_rows(job.folds)
    if job.plan.site_folds:
        folds.check_whole_sites()
    gaps = RareGaps(policy, source, rows.inputs) if known.on_missing == "mean" else None
    discretion = Discretion(policy.min_count, policy.min_rows)
    encoded = cells.EncodedCheck(policy, source, rows) if known.formula else None
    site = Site(replace(source, options=known), replace(rows, outside=None), discretion, encoded)
    return Admitted(site, folds, gaps, needed or [*rows.input_order, *known.roles.values()])


def with_sites_reading(policy: Policy, table: AllowedTable, source: Source) -> Source:
    """Its markers go on to `predict`, so none names a column that the site withholds."""
    entry = policy.tables[source.table or ""]
    markers = tuple(one for one in entry.missing_values if not table.withholds_marked(one))
    options = replace(source.options, missing_values=markers, match_case=entry.match_case)
    return replace(source, options=replace(options, decimal=entry.decimal))


def _columns_needed(table: AllowedTable, options: Options) -> list[str]:
    from dfal_workers.data.design.model_frame import columns_needed

    return columns_needed(table, options)


def open_allowed(policy: Policy, source: Source, root: str) -> AllowedTable:
    assert source.table is not None
    table = open_table(policy, source.table, root)
    _check_names(table, source.options, "deny" if policy.tables[source.table].deny else "allow")
    return table


def _check_tail(policy: Policy, rows: Rows, loss: ShardLoss) -> None:
    """An extreme quantile is the largest or the smallest row's own value."""
    beyond = loss.tail_share * counts.effective_rows(rows.weights)
    if loss.tail_share < 0.5 and beyond < policy.min_count:
        advice = "bring its 'level' nearer to a half"
        raise refusal("min_count", f"too few rows lie beyond that quantile; {advice}")


def _check_names(table: AllowedTable, options: Options, rule: str) -> None:
    offered = f"the allowed columns are {some(table.names, 20) or 'none'}"
    for column in options.recipe.mentioned if options.recipe else ():
        if table.names.find(column.name) is None:
            hint = nearest(column.name, table.names) or f"; {offered}"
            error = column.place.error(
                f"there is no column '{column.name}' that jobs may use{hint}"
            )
            raise refusal(rule, error.template)
    for name in options.wanted:
        if table.names.find(name) is None:
            raise refusal(rule, f"there is no column '{name}' that jobs may use; {offered}")


def _read_rows(policy: Policy, table: AllowedTable, source: Source) -> Rows:
    options = source.options
    if table.is_shorter_than(policy.min_rows):
        raise refusal("min_rows", f"the table has too few rows; {remedies.LEAVE_NODE_OUT}")
    try:
        rows = read_rows(table, source, keeps_outside=True)
    except InputError as error:
        error.reword(with_sites_options(error.template))
        raise
    counts.check_unexposed(policy, rows.unexposed, options.exposure or "")
    if rows.outside is not None:
        _check_cohort(policy, rows, options)
    _check_size(policy, rows, options)
    if rows.dropped:
        _check_columns(policy, rows, options, remedies.for_dropped_features(rows))
    elif options.recipe is not None:
        _check_columns(policy, rows, options, remedies.CHANGE_WHERE if rows.outside else None)
    if not rows.weights.all():
        undo = f"rows of no weight do not count, so fit without {option('weights')}"
        _check_columns(policy, rows.take(rows.weights > 0), options, undo)
    excluded = rows.excluded.union(filter(table.withholds, options.exclude))
    return replace(rows, excluded=excluded, warnings=list(map(with_sites_options, rows.warnings)))


def _check_cohort(policy: Policy, rows: Rows, options: Options) -> None:
    """A fit of all the rows, less that of the cohort, is one of the rows that it leaves out."""
    assert rows.outside is not None
    if len(rows.weights) + rows.dropped < policy.min_rows:
        raise refusal("min_rows", f"{_WHERE} keeps too few rows; {remedies.CHANGE_WHERE}")
    if counts.is_few(rows.dropped - rows.unexposed, policy.min_missing):
        reason = f"too few of the rows that {_WHERE} keeps lack a value"
        raise refusal("min_missing", f"{reason}; {remedies.CHANGE_WHERE}")
    for outside in (rows.outside, cells.usable(rows.outside, options)):
        if len(outside.weights) and not cells.are_enough(policy, outside):
            raise refusal("min_rows", f"{_WHERE} leaves out too few rows; {remedies.CHANGE_WHERE}")
        with cells.among_those_left_out():
            _check_columns(policy, outside, options, remedies.CHANGE_WHERE)


def _check_size(policy: Policy, rows: Rows, options: Options) -> None:
    weighing = "the weights" if options.weights is None else f"the weights in '{options.weights}'"
    if len(rows.weights) < policy.min_rows:
        advice = remedies.for_too_few_rows(rows, policy.min_rows)
        raise refusal("min_rows", f"too few rows have all the values; {advice}")
    if not counts.has_enough_rows(policy, rows.weights):
        raise refusal("min_rows", f"{weighing} rest on too few rows; fit without them")
    if counts.is_few(int((rows.weights == 0).sum()), policy.min_count):
        raise refusal("min_count", f"{weighing} leave out too few rows; fit without them")
    levels = sum(np.count_nonzero(labels.counts()) for labels in rows.inputs.categories)
    most = policy.max_features_per_row * counts.effective_rows(rows.weights)
    width = len(rows.inputs.names) + levels
    key = "features"
    if options.formula is not None:
        width = cells.own_width(rows, options)
        key = "formula"
    if width > most:
        advice = f"choose fewer with {option(key)}" if most >= 1 else remedies.LEAVE_NODE_OUT
        raise refusal("max_features_per_row", f"too many features for the rows; {advice}")


def _check_columns(policy: Policy, rows: Rows, options: Options, undo: str | None) -> None:
    """Again, on the rows that are left. `undo` says how to get the others back, if one can."""

    def remedy(name: str) -> str:
        usual = remedies.for_column(name, options)
        return usual if usual == remedies.WITHOUT_IT or undo is None else undo

    def of_target(_: str) -> str:
        return undo or remedies.for_outcome("target")

    inputs = rows.inputs
    target = options.target or "y"
    counts.check_numbers(policy, inputs.X, inputs.names, remedy)
    counts.check_numbers(policy, rows.weights[:, None], [options.weights or "w"], remedy)
    for name, labels in zip(inputs.category_names, inputs.categories, strict=True):
        counts.check_labels(policy, labels, name, remedy)
    if rows.offsets is not None:
        name = options.exposure or options.offset or ""
        counts.check_numbers(policy, rows.offsets[:, None], [name], remedy)
    if rows.events is not None:
        counts.check_labels(policy, rows.events, options.event or "", remedy)
    if isinstance(rows.y, Labels):
        counts.check_labels(policy, rows.y, target, of_target)
    else:
        counts.check_numbers(policy, rows.y[:, None], [target], of_target)
    cells.check_terms(policy, rows, options, remedy)


def with_sites_options(template: str) -> str:
    for each in _SITES_OPTIONS:
        template = template.replace(option(each.name), f"the site policy's '{each.name}'")
    return template
