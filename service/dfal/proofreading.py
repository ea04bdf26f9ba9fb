"""Mistakes in a `where`, `derive` or `formula` that the columns' names alone can show."""

from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, Field

from dfal.spec.loading import parse_options
from dfal_workers.data.expressions.formula import Formula
from dfal_workers.data.expressions.recipe import Recipe
from dfal_workers.data.names import Names
from dfal_workers.errors import InputError


class FormulaParts(BaseModel):
    roles: dict[str, str] = Field(description="Its `target`, `event`, `entry` and `offset`.")
    strata: list[str]
    columns: list[str] = Field(description="Those that its terms are made from, a dot's too.")


class Proofreading(BaseModel):
    errors: dict[str, str] = Field(description="By the key that has the mistake.")
    formula: FormulaParts | None = Field(description="Null if there is none, or it has a mistake.")


def proofread(texts: dict[str, Any], columns: Sequence[str]) -> Proofreading:
    """With no `columns`, any name passes. A mistake in `derive` hides those after it."""
    names = Names(tuple(dict.fromkeys(columns)))
    errors = {}
    parts = None
    for key in ("derive", "where", "formula"):
        if texts.get(key) is None or "derive" in errors:
            continue
        try:
            recipe = parse_options({"derive": texts.get("derive"), key: texts[key]}).recipe
            if recipe and columns:
                recipe.check_names(names)
            if recipe and recipe.formula:
                parts = _parts(recipe, recipe.formula, names)
        except InputError as error:
            errors[key] = str(error)
    return Proofreading(errors=errors, formula=parts)


def _parts(recipe: Recipe, formula: Formula, names: Names) -> FormulaParts:
    written = [column.name for node in formula.operands for column in node.columns()]
    offered = Names(tuple(dict.fromkeys([*(names or written), *recipe.added])))
    used = [variable.column for term in formula.terms(offered) for variable in term]
    computed = {name: node for name, node in recipe.added.items() if name not in recipe.derived}
    columns: list[str] = []
    for name in used:
        columns += [each.name for each in computed[name].columns()] if name in computed else [name]
    return FormulaParts(
        roles=recipe.roles({}), strata=recipe.strata(()), columns=list(dict.fromkeys(columns))
    )
