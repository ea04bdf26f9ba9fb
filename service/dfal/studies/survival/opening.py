"""The sites read their rows as for a Cox model with no features, whose strata are the groups."""

from typing import Any

from pydantic import TypeAdapter

from dfal.spec import Spec
from dfal.spec.data import Data
from dfal.spec.functions import LossSpec
from dfal_workers.data.expressions.formula import Formula
from dfal_workers.data.expressions.nodes import column_name
from dfal_workers.data.names import Names
from dfal_workers.errors import InputError, option

_OF_A_MODEL = ("features", "exclude", "strata", "offset", "exposure", "reference")
_NEEDED = {"target": "the column of times", "event": "the column that says which are events"}


def opening_spec(spec: Spec) -> Spec:
    """The spec by which the sites are opened. Raises `InputError` for all that needs no rows."""
    shared = spec.data or Data()
    own = [node.data for node in spec.nodes if node.data and node.has_rows] or [shared]
    recipe = (shared if own[0].formula is None else own[0]).recipe
    formula = recipe.formula if recipe else None
    groups = _groups(spec.by, formula)
    for data in own:
        _check_keys(data, shared)
    keys: dict[str, Any] = {"strata": groups}
    if formula is None:
        keys["features"] = []
    else:
        # Its terms make no features then, and its text stays as the analyst wrote it.
        keys["exclude"] = list(map(column_name, formula.operands))
    loss: Any = TypeAdapter(LossSpec).validate_python({"type": "cox"})
    return spec.model_copy(update={"data": shared.model_copy(update=keys), "loss": loss})


def _check_keys(own: Data, shared: Data) -> None:
    def is_given(key: str) -> bool:
        return bool(getattr(own, key) or getattr(shared, key))

    for key in filter(is_given, _OF_A_MODEL):
        advice = f"leave it out, and name the groups with {option('by')}"
        raise InputError(f"{option(key)} belongs to a model, and not to survival curves; {advice}")
    for key, meaning in _NEEDED.items():
        if not is_given(key) and not (key == "target" and own.y is not None):
            raise InputError(f"survival curves need {option(key)}: {meaning}")


def _groups(by: str | None, formula: Formula | None) -> list[str]:
    """As in R's `survfit`, a formula's groups are the combinations of its variables."""
    if formula is None or not (formula.variables or formula.strata or formula.offsets):
        return [] if by is None else [by]
    if by is not None:
        raise InputError(f"{option('formula')} gives the groups, so leave {option('by')} out")
    columns = Names(tuple(dict.fromkeys(map(column_name, formula.operands))))
    variables = [variable for term in formula.terms(columns) for variable in term]
    has_basis = any(variable.basis for variable in variables)
    if formula.has_dot or formula.strata or formula.offsets or has_basis:
        raise InputError(
            f"the right side of {option('formula')} can only name groups here, "
            "as in ~ arm + sex or ~ cut(age, c(0, 65, Inf))"
        )
    return list(dict.fromkeys(variable.column for variable in variables))
