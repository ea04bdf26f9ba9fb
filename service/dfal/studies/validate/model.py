"""The model in a spec's `model`, checked before any site sees it."""

import math
import sys
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from dfal.prediction import load_result, loss_of
from dfal.prediction.stored import encoding_of
from dfal.result import Result
from dfal.result.baseline import Baseline
from dfal_workers.arrays import Array
from dfal_workers.data import Schema
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.names import some
from dfal_workers.errors import InputError, MessageError, option
from dfal_workers.marks import Held
from dfal_workers.model.losses import LOSSES
from dfal_workers.protocol.declared import form_of
from dfal_workers.protocol.reading import Encode
from dfal_workers.records import Record

NEEDED = {"format", "kind", "status", "encoding", "stated", "inestimable", "baseline"}
NEEDED |= {"coefficients", "intercept", "class_coefficients", "class_intercepts", "site_intercepts"}
"""The keys of a result that validation reads."""
_STAND_INS: dict[str, Any] = {"status": "converged", "method": "", "features": []}
_STAND_INS |= dict.fromkeys(["objective", "gap", "consensus_violation"])
_STAND_INS |= dict.fromkeys(["rounds", "outer_iterations", "messages", "bytes", "seconds"], 0)
"""For keys that a result must have, and that `model` may leave out."""


class StoredModel(Record):
    result: Result
    schema: Schema
    loss: dict[str, Any]
    """As in a spec."""
    coefficients: Array
    """A row for each output."""
    intercepts: Array

    def site_intercept(self, node: str) -> float:
        """What that node adds to `intercepts`."""
        own = self.result.site_intercepts
        if own is None:
            return 0.0
        if node not in own:
            raise no_figure_for(node, "intercept", list(own))
        return own[node]

    def warnings(self) -> list[str]:
        found = []
        if self.result.status != "converged":
            found.append(f"the model did not converge: its status is {self.result.status}")
        if self.result.inestimable:
            terms = some(self.result.inestimable)
            found.append(f"the model's own rows could not tell the coefficient of {terms}")
        return found


def no_figure_for(node: str, figure: str, sites: list[str]) -> InputError:
    return InputError(
        f"the model has one {figure} for each of the sites {some(sites, 20)}, and none for node "
        f"'{node}'; name the node or its file after the site whose {figure} should apply, "
        f"or fit the model again with a shared {figure}"
    )


def stored_model(given: Mapping[str, Any] | None) -> StoredModel:
    """Raises `InputError`, whatever the mapping holds."""
    if given is None:
        raise InputError(f"give the result of a fit under {option('model')}")
    try:
        return _checked(load_result(_STAND_INS | {key: given[key] for key in NEEDED & {*given}}))
    except InputError as error:
        raise InputError(f"{option('model')}: {error.template}") from None


def _checked(result: Result) -> StoredModel:
    if not isinstance((result.encoding or {}).get("loss", ""), str):
        raise _damaged("its loss has no name")
    schema = _schema_of(result)
    loss = loss_of(result)
    if loss not in LOSSES.values():
        raise InputError("only a model with a built-in loss can be validated")
    if loss.target.labelled != (schema.classes is not None):
        raise InputError("its loss does not go with its target, as when nodes had different losses")
    coefficients = np.array([result.coefficients])
    intercepts = np.array([0.0 if result.site_intercepts else result.intercept])
    if loss.target.per_class:
        labels = list(map(label_text, schema.classes or ()))
        by_class = result.class_coefficients or {}
        constants = result.class_intercepts or {}
        if not set(labels) == by_class.keys() == constants.keys():
            raise _damaged("its classes do not match its coefficients")
        coefficients = np.array([by_class[label] for label in labels])
        intercepts = np.array([constants[label] for label in labels])
    elif result.class_coefficients or result.class_intercepts:
        raise _damaged("its loss has no coefficients by class")
    numbers = [*coefficients.flat, *intercepts, *(result.site_intercepts or {}).values()]
    numbers += schema.fills or []
    for each in schema.recurrences.values():
        numbers += [each.rows, *each.centres, *each.norms]
    if not all(abs(number) <= sys.float_info.max for number in numbers):
        raise _damaged("it holds a number that is not finite")
    if result.baseline is not None:
        _check_baseline(result.baseline)
    stated = result.stated.loss_parameters if result.stated else {}
    parameters = {each.name: stated[each.name] for each in fields(loss) if each.name in stated}
    return StoredModel(result, schema, {"type": loss.name} | parameters, coefficients, intercepts)


def _schema_of(result: Result) -> Schema:
    """It must pass the check that a site makes of it."""
    try:
        schema, _ = encoding_of(result)
        form_of(Encode).check(Encode(schema, own_intercepts=False), Held())
    except (MessageError, OverflowError):
        raise _damaged("its encoding is not one that a fit stores") from None
    widths = set(map(len, schema.stratum_values))
    if widths != ({len(schema.options.strata)} if schema.options.strata else set()):
        raise _damaged("its strata do not match their columns")
    if not schema.features:
        raise _damaged("it has no features")
    return schema


def _check_baseline(baseline: Baseline) -> None:
    for curve in baseline.curves:
        hazards = [each for each in curve.cumulative_hazard if each is not None]
        are_numbers = math.isfinite(curve.centre) and all(0 <= each < math.inf for each in hazards)
        if not are_numbers or len(curve.cumulative_hazard) != len(baseline.times):
            raise _damaged("its baseline hazard does not match its times")


def _damaged(reason: str) -> InputError:
    return InputError(f"the result is damaged: {reason}")
