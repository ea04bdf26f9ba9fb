"""Which of a table's own and computed columns a job with expressions reads, and as what."""

from dataclasses import replace

from dfal_workers.data.design.derived import DerivedTable
from dfal_workers.data.design.feature_columns import feature_columns
from dfal_workers.data.expressions.formula import Formula
from dfal_workers.data.expressions.nodes import Column, column_name
from dfal_workers.data.source import Options
from dfal_workers.data.tables.table import Table
from dfal_workers.errors import InputError, option


def model_frame(base: Table, options: Options) -> tuple[DerivedTable, Options]:
    """The table, and options whose features are the formula's variables. It computes nothing."""
    recipe = options.recipe
    assert recipe is not None
    recipe.check_names(base.names)
    recipe.roles(options.roles)
    recipe.strata(options.strata)
    table = DerivedTable(base, recipe, options)
    if recipe.formula is None:
        candidates = [table.names.require(name, "derive") for name in recipe.derived]
    else:
        candidates = _variables(table, recipe.formula, options)
        names = tuple(table.names[column] for column in candidates)
        listed = [name for name in options.categorical if table.names.find(name) in candidates]
        for name in options.categorical:
            table.names.require(name, "categorical")
        options = replace(options, features=names, categorical=tuple(listed))
    levelled = [c for c in candidates if table.holds_text(c) or table.is_condition(c)]
    # A table's own text must repeat, as a stored category must. What the job computes need not.
    table.stored_categories |= {table.names[c] for c in levelled if not table.is_added(c)}
    computed = [table.names[c] for c in levelled if table.is_added(c)]
    if options.features is not None:
        chosen = set(map(table.names.find, options.features))
        computed = [name for name in computed if table.names.find(name) in chosen]
    return table, replace(options, categorical=(*options.categorical, *computed))


def columns_needed(base: Table, options: Options) -> list[str]:
    """All that the job reads of the table, which its names alone decide."""
    recipe = options.recipe
    assert recipe is not None
    table, framed = model_frame(base, options)
    used = table.names.pick(feature_columns(table, framed)[0])
    of_where = [column.name for column in recipe.where.columns()] if recipe.where else []
    names = recipe.inputs_of([*used, *options.roles.values(), *of_where])
    found = dict.fromkeys(map(base.names.find, names))
    return [base.names[column] for column in found if column is not None]


def _variables(table: DerivedTable, formula: Formula, options: Options) -> list[int]:
    """In the table's order."""
    if options.features is not None:
        raise InputError(
            f"{option('formula')} gives the features, so leave {option('features')} out"
        )
    if table.y is not None and not isinstance(formula.response, Column | None):
        raise InputError(f"the rows bring their own 'y', so begin {option('formula')} with ~")
    names = table.names
    roles = {names.find(name): key for key, name in options.sole_roles.items()}
    named = {names.require(column_name(node), "formula"): node for node in formula.operands}
    offered = set(named)
    if formula.has_dot:
        indexes = set(map(names.find, table.indexes))
        indexes -= set(map(names.find, (*options.numeric, *options.categorical)))
        others = {*indexes, *map(names.find, options.roles.values())}
        offered.update(column for column in range(len(names)) if column not in others)
    offered.difference_update(map(names.find, options.exclude))
    variables = [each for term in formula.terms(names.pick(sorted(offered))) for each in term]
    used = sorted({names.require(variable.column, "formula") for variable in variables})
    for column in filter(roles.__contains__, used):
        fault = f"is a term, but is also named by {option(roles[column])}"
        if roles[column] in ("target", "event"):
            fault = "is on both sides"
        raise named[column].place.error(f"'{names[column]}' {fault}")
    for variable in variables:
        column = names.require(variable.column, "formula")
        if variable.basis and (table.holds_text(column) or table.is_condition(column)):
            fault = f"{variable.basis.function}() needs numbers, but '{variable.column}' has levels"
            raise variable.basis.place.error(fault)
    if not used and options.event is None:  # Survival curves need none.
        raise InputError(f"{option('formula')} has no term, and a model needs at least one")
    return used
