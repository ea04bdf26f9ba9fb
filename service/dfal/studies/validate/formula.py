"""A model's formula, written so that it means the same in tables with other columns."""

from collections.abc import Mapping
from dataclasses import replace
from graphlib import TopologicalSorter
from itertools import pairwise

from dfal_workers.data import Schema
from dfal_workers.data.expressions.formula import Formula, Variable
from dfal_workers.data.expressions.nodes import Column, Node, Place, column_name
from dfal_workers.data.names import Names
from dfal_workers.errors import InputError, option


def formula_for(schema: Schema, outcomes: Mapping[str, str]) -> str:
    """`outcomes` has the new tables' names for columns on the left, by their role."""
    text = schema.options.formula
    assert text is not None
    formula = Formula(text)
    cut = formula.right.place.position - 1
    left = _renamed(text[:cut], formula, outcomes)
    columns = Names((*schema.numeric, *schema.levels))
    uses_all = all(columns.find(column_name(node)) is not None for node in formula.operands)
    if uses_all and not formula.has_dot:
        return left + text[cut:]
    return _spelled_out(schema, formula, left)


def outcomes_of(formula: Formula) -> dict[str, Node]:
    """By their role."""
    nodes = {"target": formula.response, "event": formula.event, "entry": formula.entry}
    return {role: node for role, node in nodes.items() if node is not None}


def _renamed(left: str, formula: Formula, outcomes: Mapping[str, str]) -> str:
    """A new name replaces the column, so that log(y) keeps its logarithm."""
    changes: list[tuple[Column, str]] = []
    for role, node in outcomes_of(formula).items():
        if role not in outcomes:
            continue
        if len(set(node.columns())) > 1:
            advice = f"give the model's names to the columns with {option('derive')}"
            raise InputError(f"the model computes its {role} as {node}; {advice}")
        changes += [(column, outcomes[role]) for column in node.columns()]
    for column, name in sorted(changes, key=lambda change: -change[0].place.position):
        start = column.place.position - 1
        stop = start + len(column.name) + 2 * (left[start] == "`")
        left = left[:start] + _quoted(name) + left[stop:]
    return left


def _spelled_out(schema: Schema, formula: Formula, left: str) -> str:
    """Term by term. A dot would take in new columns, and what was left out need not be there."""
    terms = schema.terms or []
    computed = {str(node) for node in formula.operands if not isinstance(node, Column)}

    def written(variable: Variable) -> str:
        is_expression = variable.basis is not None or variable.name in computed
        return variable.name if is_expression else _quoted(variable.name)

    parts = [":".join(map(written, term)) for term in terms]
    parts += map(str, formula.offsets)
    parts += (f"strata({node})" for node in formula.strata)
    right = " + ".join(parts) + ("" if formula.has_intercept else " - 1")
    plain = replace(schema, options=replace(schema.options, formula=left + right))
    if plain.features == schema.features:
        return left + right
    # Variables multiply in the order of their first mention. Taking one away mentions it too.
    order = TopologicalSorter[Variable]()
    for term in terms:
        for earlier, later in pairwise(term):
            order.add(later, earlier)
    mentions = " + ".join(map(written, order.static_order()))
    return f"{left}-({mentions}) + {right}"


def _quoted(name: str) -> str:
    return str(Column(Place("", 0), name))
