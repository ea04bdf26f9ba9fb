"""Which of a job's expressions fall under the rule `expressions`."""

from collections.abc import Iterator, Sequence

from dfal_workers.data import Source
from dfal_workers.data.expressions.formula import Formula, Variable
from dfal_workers.data.expressions.functions import FACTORS
from dfal_workers.data.expressions.nodes import Call, Column, Dot, Node, Unary, column_name, is_call
from dfal_workers.data.expressions.recipe import Recipe
from dfal_workers.data.names import Names
from dfal_workers.errors import option

_FIXED = ("I", "log", "sqrt", "scale", "poly", *FACTORS)
"""The functions that leave a job nothing to shape."""
_HIGHEST_DEGREE = 4
"""Of a term. Higher powers and products are mostly the row that lies furthest out."""


def shaping_of(sources: Sequence[Source]) -> list[str]:
    """What picks the rows of the site's tables, or makes a column of the job's own design."""
    recipes = (source.options.recipe for source in sources if source.table is not None)
    return [part for recipe in recipes if recipe is not None for part in _shaping(recipe)]


def _shaping(recipe: Recipe) -> Iterator[str]:
    if recipe.where is not None:
        yield option("where")
    nodes = list(recipe.derived.values())
    if (formula := recipe.formula) is not None:
        # An offset as such is a matter of the rule `steering`.
        nodes += [*formula.outcomes, *formula.variables, *(call["x"] for call in formula.offsets)]
    yield from (str(node) for node in nodes if not _is_fixed(node))
    if formula is not None and _highest_degree(formula) > _HIGHEST_DEGREE:
        yield f"a term of a degree over {_HIGHEST_DEGREE}"


def _highest_degree(formula: Formula) -> int:
    """The most variables that any term multiplies, where poly(x, d) counts as d."""
    for_a_dot = [f"column {k}" for k in range(_HIGHEST_DEGREE + 1)]
    columns = Names(tuple(dict.fromkeys([*map(column_name, formula.operands), *for_a_dot])))
    return max((sum(map(_degree, term)) for term in formula.terms(columns)), default=0)


def _degree(variable: Variable) -> int:
    is_polynomial = variable.basis is not None and variable.basis.function == "poly"
    return variable.width if is_polynomial else 1


def _is_fixed(node: Node) -> bool:
    if isinstance(node, Unary) and node.operator == "(":
        return _is_fixed(node.operand)
    if isinstance(node, Call) and is_call(node, *_FIXED):
        return node.get("base") is None and _is_fixed(node["x"])
    return isinstance(node, Column | Dot)
