"""The options by which the sites read their rows: the model's, under the job's own."""

from collections.abc import Iterable
from typing import Any

from dfal.spec import Spec
from dfal.spec.data import Data
from dfal.spec.loading import parse_options
from dfal.studies.validate.formula import formula_for, outcomes_of
from dfal.studies.validate.model import StoredModel
from dfal_workers.data import Schema
from dfal_workers.data.expressions.formula import Formula
from dfal_workers.data.expressions.parser import parse_expression, parse_sides
from dfal_workers.data.names import fold, some
from dfal_workers.errors import InputError, option

_FIXED_BY_MODEL = ("formula", "features", "exclude", "categorical", "reference")
_ROLES = ("target", "event", "entry", "offset", "exposure")


def with_models_reading(spec: Spec, model: StoredModel) -> dict[str, Any]:
    """The spec's new `data` and `nodes`."""
    shared = _given(spec.data)
    if not spec.nodes:
        return {"data": _reading(model, shared)}
    nodes = [
        node.model_copy(update={"data": _reading(model, shared | _given(node.data))})
        if node.has_rows
        else node
        for node in spec.nodes
    ]
    return {"data": None, "nodes": nodes}


def _given(data: Data | None) -> dict[str, Any]:
    values = {key: getattr(data, key) for key in data.model_fields_set} if data else {}
    return {key: value for key, value in values.items() if value is not None}


def _reading(model: StoredModel, given: dict[str, Any]) -> Data:
    schema = model.schema
    stored = schema.options
    for key in filter(given.__contains__, _FIXED_BY_MODEL):
        raise InputError(f"the model says which columns are its features; leave {option(key)} out")
    for key in ("offset", "exposure", "strata"):
        if key in given and not getattr(stored, key):
            raise InputError(f"the model has no {key}, so leave {option(key)} out")
    if len(given.get("strata", stored.strata)) != len(stored.strata):
        raise InputError(f"{option('strata')} must name a column for each of {some(stored.strata)}")
    keys: dict[str, Any] = {role: getattr(stored, role) for role in _ROLES}
    keys["strata"] = list(stored.strata)
    keys["categorical"] = list(schema.levels)
    keys["numeric"] = _as_numbers(schema)
    keys["on_missing"] = stored.on_missing
    keys["positive"] = model.result.stated and model.result.stated.positive
    if "table" not in given:  # A site says how its own tables are read.
        keys["missing_values"] = list(stored.missing_values)
        keys["match_case"] = stored.match_case
    keys = {key: value for key, value in keys.items() if value} | given
    if keys["on_missing"] == "mean" and schema.fills is None:
        raise InputError(f"the model has no means to fill with; set {option('on_missing')} to drop")
    if stored.formula is None:
        keys["features"] = schema.order or [*schema.numeric, *schema.levels]
    else:
        keys["formula"] = formula_for(schema, given)
        for role in outcomes_of(Formula(stored.formula)):
            keys.pop(role, None)
    keys["derive"] = _derivations(dict(stored.derive), given.get("derive", {}), keys) or None
    return parse_options(keys)


def _as_numbers(schema: Schema) -> list[str]:
    """Without those that the model does not use, which the new tables need not have."""
    used = set(map(fold, schema.inputs))
    return [name for name in schema.options.numeric if fold(name) in used]


def _derivations(
    of_model: dict[str, str], of_job: dict[str, str], keys: dict[str, Any]
) -> dict[str, str]:
    """The job's, and those of the model that these options use. Each follows those it needs."""
    waiting = {fold(name): (name, text) for name, text in (of_model | of_job).items()}
    ordered = {}

    def add(names: Iterable[str]) -> None:
        for key in map(fold, names):
            if key in waiting:
                name, text = waiting.pop(key)
                add(_columns_in(text, f"{option('derive')} of '{name}'"))
                ordered[name] = text

    add([*of_job, *keys.get("features", ()), *keys.get("strata", ())])
    add(keys[role] for role in (*_ROLES, "weights") if role in keys)
    if "where" in keys:
        add(_columns_in(keys["where"], option("where")))
    if "formula" in keys:
        sides = parse_sides(keys["formula"], option("formula"))
        add(column.name for side in sides if side for column in side.columns())
    return ordered


def _columns_in(expression: str, origin: str) -> list[str]:
    return [column.name for column in parse_expression(expression, origin).columns()]
