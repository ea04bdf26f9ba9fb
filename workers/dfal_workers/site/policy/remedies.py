"""What a job can do about a column that is refused. That depends on the column's role."""

from dfal_workers.data.design.rows import Rows
from dfal_workers.data.names import fold, some
from dfal_workers.data.source import Options
from dfal_workers.errors import option

LEAVE_NODE_OUT = "leave this node out"
WITHOUT_IT = "fit without it"
CHANGE_WHERE = f"change {option('where')}"
OUT_OF_EXPRESSIONS = f"leave it out of {option('where')} and {option('derive')}"
_NAMED = 20


def within_group(template: str) -> str:
    """A job must use every site of a group, so it cannot leave one out by itself."""
    return template.replace(LEAVE_NODE_OUT, "ask the owners to take this site out of their 'group'")


def for_outcome(key: str) -> str:
    """No model can do without its `target` or its `event`."""
    return f"choose another {option(key)}, or {LEAVE_NODE_OUT}"


def for_column(name: str, options: Options) -> str:
    for key in ("target", "event"):
        if key in options.roles and fold(options.roles[key]) == fold(name):
            return for_outcome(key)
    if list(map(fold, options.features or ())) == [fold(name)]:
        return f"choose other {option('features')}, or {LEAVE_NODE_OUT}"
    return WITHOUT_IT


def for_dropped_features(rows: Rows) -> str | None:
    """How to keep the rows that lack a feature's value. None if no row was dropped for that."""
    if rows.left_out is None or not (names := rows.left_out.features):
        return None
    cause = f"rows are dropped for missing values in {some(names, _NAMED)}"
    if len(names) == len(rows.input_order):
        return f"{cause}, so set {option('on_missing')} to mean"
    return f"{cause}, so fit without {'that column' if len(names) == 1 else 'those columns'}"


def for_too_few_rows(rows: Rows, least: int) -> str:
    """Dropping has left fewer rows than that."""
    left_out = rows.left_out
    assert left_out is not None
    with_every_role = len(rows.weights) + rows.dropped - left_out.lacking_a_role
    if with_every_role >= least and (remedy := for_dropped_features(rows)):
        return remedy
    if not left_out.roles:
        return LEAVE_NODE_OUT
    cause = f"rows are dropped for missing values in {some(left_out.roles, _NAMED)}"
    return f"{cause}, so use other columns there, or {LEAVE_NODE_OUT}"
