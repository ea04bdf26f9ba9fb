"""What a policy lets jobs do with each table: in full for its owner, in brief for analysts."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from dfal_workers.data.design.gaps import column_totals
from dfal_workers.data.profile.missing_codes import code_text, codes_in
from dfal_workers.data.source import Options
from dfal_workers.data.tables.identifiers import why_an_identifier
from dfal_workers.data.tables.table import as_vector
from dfal_workers.errors import InputError, PolicyError
from dfal_workers.protocol.reading import ListedTable
from dfal_workers.site.policy.audit import open_log
from dfal_workers.site.policy.counts import is_few
from dfal_workers.site.policy.ledger import ledger_beside, open_ledger
from dfal_workers.site.policy.rules import Policy
from dfal_workers.site.policy.tables import AllowedTable, allowed_columns, open_table, read_whole

_RARE_GAPS = "comparing two jobs can reveal them, unless you raise 'min_missing'"


@dataclass
class TableReview:
    name: str
    rows: int = 0
    allowed: list[str] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problem: str | None = None


def listed_tables(policy: Policy, root: str) -> list[ListedTable]:
    def listed(name: str) -> ListedTable:
        try:
            table = open_table(policy, name, root)
            columns = {heading: table.has_numbers(j) for j, heading in enumerate(table.names)}
        except PolicyError as error:
            return ListedTable(name, {}, str(error))
        return ListedTable(name, columns, None)

    return list(map(listed, policy.tables))


def review_table(policy: Policy, name: str, root: str) -> TableReview:
    entry = policy.tables[name]
    try:
        whole = read_whole(entry, root)
        whole.keep_in_memory()
        columns = allowed_columns(whole, entry)
    except InputError as error:
        return TableReview(name, problem=f"table '{name}' ({entry.path}): {error}")
    options = Options(**entry.reading_options())
    notes = list(whole.warnings)
    if whole.height < policy.min_rows:
        notes.append("every job is refused, as there are fewer rows than 'min_rows'")
    table = AllowedTable(whole, columns, policy)
    for place, column in enumerate(columns if whole.y is None else ()):
        heading = whole.names[column]
        if reason := why_an_identifier(whole, column, options, policy.max_levels):
            notes.append(f"'{heading}' is allowed, but may be an identifier: {reason}")
        try:
            if is_few(_count_missing(table, place, options), policy.min_count):
                notes.append(f"'{heading}' lacks a value in very few rows; {_RARE_GAPS}")
            notes += _missing_codes(table, place, options)
        except InputError as error:
            notes.append(f"jobs that use '{heading}' fail: {error}")
    withheld = list(filter(table.withholds, whole.names))
    return TableReview(name, whole.height, list(table.names), withheld, notes)


def _count_missing(table: AllowedTable, column: int, options: Options) -> int:
    if table.has_numbers(column):
        return int(column_totals(table.numbers([column], options))[1][0])
    return int((table.labels(column, options).codes < 0).sum())


def _missing_codes(table: AllowedTable, column: int, options: Options) -> list[str]:
    if not table.has_numbers(column):
        return []
    name = table.names[column]
    values = as_vector(table.numbers([column], options))
    return [
        f"'{name}' holds {code}; if that means no value, list {name}={code} under 'missing_values'"
        for code in map(code_text, codes_in(values))
    ]


def audit_problem(file: Path) -> str | None:
    """Tries it as the current user, and leaves no new file, which would be that user's."""
    try:
        existed = os.path.lexists(file)
        os.close(open_log(file))
        if not existed:
            file.unlink()
    except (OSError, ValueError) as error:
        return f"the audit log {file} cannot be written, so every job is refused: {error}"
    return None


def ledger_problem(policy: Policy, audit_log: Path) -> str | None:
    """It leaves no new file either."""
    if policy.approval == "none" and policy.steering != "approve" and not policy.max_jobs_per_day:
        return None
    consequence = "so jobs that must be counted or approved are refused"
    if not (file := ledger_beside(audit_log)).exists():
        can_create = os.access(file.parent, os.W_OK)
        return None if can_create else f"the ledger {file} cannot be created, {consequence}"
    try:
        with open_ledger(file):
            return None
    except OSError as error:
        return f"{error}; {consequence}"
