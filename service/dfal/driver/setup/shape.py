"""What the entries of the solver's model stand for, and how a result names them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dfal.spec import Spec
from dfal_workers.arrays import Array, Indices
from dfal_workers.data import Schema
from dfal_workers.data.labels import label_text
from dfal_workers.data.levels import LevelIndex
from dfal_workers.data.names import Names, some
from dfal_workers.errors import InputError, option
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.records import Record

INTERCEPT = "(intercept)"


def intercept_of(site: str) -> str:
    return f"(intercept:{site})"


class Shape(Record):
    """Each output has the features as its columns, then one for each of `sites` but the first."""

    features: list[str]
    coded: dict[str, list[str]]
    """The features of each categorical column."""
    classes: list[str] | None = None
    """If there is an output for each."""
    sites: dict[int, str] | None = None
    """The nodes that have rows, if each has an intercept of its own."""
    intercept: bool = False
    stratified: bool = False
    """Whether a constant in the predictions changes nothing."""
    penalised: bool = True

    @classmethod
    def of(cls, spec: Spec, schema: Schema, loss: ShardLoss, sites: dict[int, str]) -> "Shape":
        stated = [*spec.penalties, *(each for node in spec.nodes for each in node.penalties)]
        return cls(
            schema.features,
            schema.coded,
            list(map(label_text, schema.classes or ())) if loss.many_classes else None,
            sites if spec.intercept == "per-site" else None,
            bool(spec.intercept) and not loss.timed,
            loss.timed,
            any(getattr(each, "weight", 1) for each in stated),
        )

    @property
    def outputs(self) -> int:
        return len(self.classes or "1")

    @cached_property
    def columns(self) -> list[str]:
        return [*self.features, *self.intercept_names[1:]] if self.sites else self.features

    @property
    def intercept_names(self) -> list[str]:
        return list(map(intercept_of, self.sites.values())) if self.sites else [INTERCEPT]

    @property
    def size(self) -> int:
        return self.outputs * (len(self.columns) + 1)

    @cached_property
    def names(self) -> list[str]:
        """Of the entries before the intercepts."""
        return self.for_each_class(self.columns)

    def for_each_class(self, names: list[str]) -> list[str]:
        return (
            [f"{label}:{name}" for label in self.classes for name in names]
            if self.classes
            else names
        )

    def entries(self, features: Indices) -> Indices:
        """A row for each output that terms act on. Without a penalty, the first class stays 0."""
        first = int(bool(self.classes) and not self.penalised)
        return np.asarray(len(self.columns) * np.arange(first, self.outputs)[:, None] + features)

    def described(self, layout: ModelLayout, model: Array) -> dict[str, Any]:
        """The keys of a result that hold a model, which is in the user's units."""
        coefficients, intercepts = layout.by_output(model)
        if self.classes:
            if self.penalised:
                # The first class was held at 0 only to settle what a shift of all would not change.
                alive = layout.by_output(layout.alive)[0]
                held = alive[1] & ~alive[0]
                coefficients = coefficients - held * coefficients.mean(axis=0)
                intercepts = intercepts - intercepts.mean()
            return {
                "coefficients": [],
                "intercept": 0.0,
                "class_coefficients": dict(zip(self.classes, coefficients.tolist(), strict=True)),
                "class_intercepts": dict(zip(self.classes, intercepts.tolist(), strict=True)),
            }
        own, apart = np.split(coefficients[0], [len(self.features)])
        keys: dict[str, Any] = {"coefficients": own.tolist(), "intercept": 0.0}
        if self.sites:
            each = intercepts + np.append(0.0, apart)
            return keys | {
                "site_intercepts": dict(zip(self.sites.values(), each.tolist(), strict=True))
            }
        return keys if self.stratified else keys | {"intercept": float(intercepts[0])}


def with_references(spec: Spec, schema: Schema) -> Schema:
    """A table of estimates needs one level of each categorical column to compare the others to."""
    references = dict.fromkeys(schema.levels, 0) if spec.inference else {}
    columns, chosen = Names(tuple(schema.levels)), dict[str, int]()
    for data in filter(None, (spec.data, *(node.data for node in spec.nodes))):
        for given, level in (data.reference or {}).items():
            if (place := columns.find(given)) is None:
                fault = f"{option('reference')} names '{given}', which is no categorical feature"
                raise InputError(f"{fault}; list it under {option('categorical')}")
            name, levels = columns[place], schema.levels[columns[place]]
            if (position := LevelIndex(levels, schema.options.match_case).position(level)) < 0:
                fault = f"column '{name}' has no level '{label_text(level)}'"
                raise InputError(
                    f"{option('reference')}: {fault}, but {some(map(label_text, levels), 20)}"
                )
            if chosen.setdefault(name, position) != position:
                raise InputError(f"the nodes differ in the {option('reference')} level of '{name}'")
    schema = replace(schema, references=references | chosen)
    if not schema.features:
        raise InputError("no column is left to serve as a feature, as each has a single level")
    return schema
