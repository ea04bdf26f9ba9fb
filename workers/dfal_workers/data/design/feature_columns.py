"""Which of a table's columns become features, and which of those are categories."""

from collections.abc import Sequence

import numpy as np

from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.cells.missing import doubtful_level
from dfal_workers.data.source import Options
from dfal_workers.data.tables.table import Table
from dfal_workers.errors import InputError, option

_LEVELS_OF_ANY_TABLE = 30
"""A short table may hold so many levels without any repeating."""


def feature_columns(
    table: Table, options: Options
) -> tuple[Sequence[int], Sequence[int], list[int]]:
    """The columns in use, then the numeric and the categorical ones among them."""
    names = table.names
    taken = {names.find(name): key for key, name in options.sole_roles.items()}
    taken.pop(None, None)
    with_role = set(map(names.find, options.roles.values())) - {None}
    excluded = {names.find(name) for name in options.exclude} - {None}
    for column in list(excluded):
        assert column is not None
        excluded.update(map(names.find, table.repeats.get(names[column], [])))
    if table.open_ended and options.features is None:
        # Every node keeps every index; the network leaves out those that are no features.
        everything = range(len(names))
        coded = [names.require(name, "categorical") for name in options.categorical]
        return everything, everything, coded
    listed = dict.fromkeys(names.require(name, "features") for name in options.features or ())
    coded = [names.require(name, "categorical") for name in options.categorical]
    own = [table.y, table.w]
    inside = (name for name in options.numeric if not any(o and o.has_column(name) for o in own))
    as_numbers = {names.require(name, "numeric") for name in inside}
    if options.features is not None:
        for column in listed.keys() & taken.keys():
            both = f"{option('features')} and {option(taken[column])}"
            raise InputError(f"'{names[column]}' is named by both {both}")
        used: Sequence[int] = [column for column in listed if column not in excluded]
    else:
        unused = with_role | excluded
        unused |= _unwanted_indexes(table, {*unused, *coded, *as_numbers})
        everything = range(len(names))
        used = [column for column in everything if column not in unused] if unused else everything
    for column in coded:
        if column not in used and column not in with_role | excluded:
            doubt = f"is {option('categorical')} but not among {option('features')}"
            table.warnings.append(f"'{names[column]}' {doubt}")
    if not isinstance(names.listed, range):
        for column in used:
            table.check_name(column)
    chosen = {*coded, *(set(map(names.find, table.stored_categories)) - as_numbers)}
    if not chosen:
        return used, used, []
    return used, [c for c in used if c not in chosen], [c for c in used if c in chosen]


def _unwanted_indexes(table: Table, named: set[int | None]) -> set[int | None]:
    unwanted = set()
    for name, guess in table.indexes.items():
        if (column := table.names.find(name)) in named:
            continue
        unwanted.add(column)
        if guess is not None:
            table.warnings.append(
                f"column '{name}' {guess}, so it is no feature; list it under {option('exclude')} "
                f"if that is right, or else under {option('numeric')} or {option('categorical')}"
            )
    return unwanted


def most_stored_levels(height: int) -> int:
    """With more, a column that is stored as a category hardly repeats, like an identifier."""
    return max(_LEVELS_OF_ANY_TABLE, height // 2)


def check_levels(table: Table, column: int, labels: Labels, options: Options) -> None:
    name = table.names[column]
    count = np.count_nonzero(labels.counts())
    is_asked_for = column in map(table.names.find, options.categorical)
    if not is_asked_for and count > most_stored_levels(table.height):
        raise InputError(
            f"column '{name}' is stored as a category, but its values hardly repeat; list it under "
            f"{option('exclude')}, or under {option('categorical')} for a feature for each"
        )
    words = [spelling for spelling in labels.spellings if isinstance(spelling, str)]
    if (level := doubtful_level(words)) is not None:
        shown = f"the level '{level}'" if table.names_rows else "a level such as n/a or a dash"
        marker = f"'{name}={level}'" if table.names_rows else "it"
        table.warnings.append(
            f"column '{name}' has {shown}, which counts as a value; "
            f"if it means missing, list {marker} under {option('missing_values')}"
        )
