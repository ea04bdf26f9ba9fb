"""The level of each categorical column, and the class, that the others are compared with."""

from dataclasses import replace

from dfal.driver.problem.terms import losses_of
from dfal.spec import Spec
from dfal_workers.data import Schema
from dfal_workers.data.agreement.decision import refuse_repeated_features
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.cells.levels import LevelIndex
from dfal_workers.data.names import Names, some
from dfal_workers.errors import InputError, option

_REFERENCE = option("reference")


def with_references(spec: Spec, schema: Schema) -> Schema:
    """A formula or a table of estimates needs reference levels, by default the first."""
    chosen = _chosen(spec, schema)
    if schema.options.target in chosen:
        schema = _with_first_class(spec, schema, chosen.pop(schema.options.target))
    first_levels = dict.fromkeys(schema.levels, 0) if spec.inference or schema.terms else {}
    schema = replace(schema, references=first_levels | chosen)
    if schema.terms:
        has_baseline = losses_of(spec)[0].target.own_baseline
        schema = replace(schema, has_constant=bool(spec.intercept) or has_baseline)
        refuse_repeated_features(schema)
        if single := [name for name, levels in schema.levels.items() if len(levels) == 1]:
            warning = f"the rows have only one level of {some(single)}, so it has no contrast"
            schema = replace(schema, warnings=[*schema.warnings, warning])
    if not schema.features:
        raise InputError("no column is left to serve as a feature, as each has a single level")
    return schema


def _chosen(spec: Spec, schema: Schema) -> dict[str, int]:
    """The position of each level that the spec names, by its column."""
    choices = dict(schema.levels)
    for loss in losses_of(spec):
        if schema.options.target is not None and (classes := loss.target.references(schema)):
            choices[schema.options.target] = classes
    columns = Names(tuple(choices))
    chosen: dict[str, int] = {}
    for data in filter(None, (spec.data, *(node.data for node in spec.nodes))):
        for given, level in (data.reference or {}).items():
            if (place := columns.find(given)) is None:
                raise InputError(_not_categorical(given, schema))
            name = columns[place]
            position = LevelIndex(choices[name], schema.options.match_case).position(level)
            if position < 0:
                fault = f"column '{name}' has no level '{label_text(level)}'"
                levels = some(map(label_text, choices[name]), 20)
                raise InputError(f"{_REFERENCE}: {fault}, but {levels}")
            if chosen.setdefault(name, position) != position:
                raise InputError(f"the nodes differ in the {_REFERENCE} level of '{name}'")
    return chosen


def _not_categorical(given: str, schema: Schema) -> str:
    if Names((str(schema.options.target),)).find(given) is not None:
        return f"{_REFERENCE} names the target '{given}', which this loss does not take as classes"
    fault = f"{_REFERENCE} names '{given}', which is no categorical feature"
    return f"{fault}; list it under {option('categorical')}"


def _with_first_class(spec: Spec, schema: Schema, position: int) -> Schema:
    """The first class is the negative one of two, or the one whose coefficients stay 0."""
    sections = filter(None, (spec.data, *(node.data for node in spec.nodes)))
    if any(data.positive for data in sections):
        fault = f"both {_REFERENCE} and {option('positive')} say which class is which"
        raise InputError(f"{fault}; leave one out")
    others = list(schema.classes or ())
    first = others.pop(position)
    warnings = list(schema.warnings)
    if len(others) > 1 and any(getattr(each, "weight", 1) for each in spec.penalties):
        warnings.append(
            f"a penalty treats all classes alike, so the {_REFERENCE} class only comes first"
        )
    return replace(schema, classes=[first, *others], warnings=warnings)
