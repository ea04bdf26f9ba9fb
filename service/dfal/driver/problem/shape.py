"""What the entries of the solver's model stand for, and how a result names them."""

from functools import cached_property
from typing import Any

import numpy as np

from dfal.spec import Spec
from dfal_workers.arrays import Array, Indices
from dfal_workers.data import Schema
from dfal_workers.data.cells.labels import label_text
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.records import Record

INTERCEPT = "(intercept)"


def intercept_of(site: str) -> str:
    return f"(intercept:{site})"


class Shape(Record):
    """Each output has a coefficient for each feature, and an intercept that may be held at 0."""

    features: list[str]
    coded: dict[str, list[str]]
    """The features of each categorical column, or of each term of a formula."""
    classes: list[str] | None = None
    """If there is an output for each."""
    sites: dict[int, str] | None = None
    """The nodes that have rows, if each finds an intercept of its own."""
    intercept: bool = False
    """Whether all nodes share one."""
    stratified: bool = False
    """Whether a constant in a node's predictions changes nothing."""
    penalised: bool = True

    @classmethod
    def of(cls, spec: Spec, schema: Schema, loss: ShardLoss, sites: dict[int, str]) -> "Shape":
        stated = [*spec.penalties, *(each for node in spec.nodes for each in node.penalties)]
        return cls(
            schema.features,
            schema.coded,
            list(map(label_text, schema.classes or ())) if loss.target.per_class else None,
            sites if spec.intercept == "per-site" else None,
            spec.intercept is True and not loss.target.own_baseline,
            spec.intercept == "per-site" or loss.target.own_baseline,
            any(getattr(each, "weight", 1) for each in stated),
        )

    @property
    def outputs(self) -> int:
        return len(self.classes) if self.classes else 1

    @property
    def shifts(self) -> bool:
        """Whether the model can take up a constant in all predictions."""
        return self.intercept or self.stratified

    @property
    def size(self) -> int:
        return self.outputs * (len(self.features) + 1)

    @cached_property
    def names(self) -> list[str]:
        """Of the entries before the intercepts."""
        return self.for_each_class(self.features)

    def for_each_class(self, names: list[str]) -> list[str]:
        return (
            [f"{label}:{name}" for label in self.classes for name in names]
            if self.classes
            else names
        )

    def entries(self, features: Indices) -> Indices:
        """A row for each output that terms act on. Without a penalty, the first class stays 0."""
        first = 1 if self.classes and not self.penalised else 0
        return np.asarray(len(self.features) * np.arange(first, self.outputs)[:, None] + features)

    def described(
        self, layout: ModelLayout, model: Array, site_intercepts: dict[str, float] | None
    ) -> dict[str, Any]:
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
        keys: dict[str, Any] = {"coefficients": coefficients[0].tolist(), "intercept": 0.0}
        if self.sites:
            unfitted = dict.fromkeys(self.sites.values(), 0.0)
            return keys | {"site_intercepts": site_intercepts or unfitted}
        return keys if self.stratified else keys | {"intercept": float(intercepts[0])}
