"""The model that a stored result holds."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dfal.result import Result
from dfal.result.base import StudyResult
from dfal_workers.arrays import Array
from dfal_workers.data import Schema
from dfal_workers.data.formats.text import decode
from dfal_workers.data.names import some
from dfal_workers.data.targets.base import Fitted, Predicted, Target
from dfal_workers.data.targets.number import Number
from dfal_workers.data.targets.two_classes import TwoClasses
from dfal_workers.errors import InputError, option
from dfal_workers.model.losses import LOSSES
from dfal_workers.model.losses.base import ShardLoss


def load_result(given: Result | Mapping[str, Any] | str | PathLike[str]) -> Result:
    """Of a fit."""
    if isinstance(given, Result):
        return given
    stored = dict(given) if isinstance(given, Mapping | StudyResult) else _read_json(given)
    kind = stored.get("kind") if isinstance(stored, dict) else None
    if kind in ("describe", "survival", "validate"):
        raise InputError(f"that is the result of {kind}, which holds no model; give that of a fit")
    try:
        return Result.model_validate(stored)
    except ValidationError as error:
        if any(fault["loc"] == ("format",) for fault in error.errors()):
            raise InputError("the result was saved by a later version of dfal") from None
        raise InputError("that is not a result; save one with --out") from None


def _read_json(path: str | PathLike[str]) -> Any:
    try:
        return json.loads(decode(Path(path).read_bytes()).utf8)
    except OSError as error:
        raise InputError(f"cannot read the result {path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not a result; save one with --out") from None


def loss_of(result: Result) -> type[ShardLoss]:
    return LOSSES.get((result.encoding or {}).get("loss", ""), ShardLoss)


def on_response_scale(result: Result, predictors: Array) -> Predicted:
    with np.errstate(invalid="ignore", over="ignore"):
        return target_of(result).predict(predictors, fitted_of(result))


def about_predictions(result: Result) -> str | None:
    """What the target has to say about them, as a sentence."""
    return target_of(result).about_predictions(fitted_of(result))


def fitted_of(result: Result) -> Fitted:
    classes = (result.encoding or {}).get("schema", {}).get("classes")
    return Fitted(classes, loss_of(result).inverse_link, result.mean_predictor)


def target_of(result: Result) -> Target:
    """A result names one loss, which may be a user's own, or the first of a mix."""
    target = loss_of(result).target
    has_classes = fitted_of(result).classes is not None
    if isinstance(target, Number) and has_classes:
        return TwoClasses()
    if isinstance(target, TwoClasses) and not has_classes:
        return Number()
    return target


def linear_model(result: Result, site: str | None) -> tuple[Array, Array]:
    """The coefficients, with a row for each output, and the intercepts."""
    sites = result.site_intercepts
    intercept = result.intercept
    if sites is not None and site not in sites:
        fault = "each site has an intercept of its own"
        raise InputError(f"{fault}, so set {option('site')} to one of {some(sites, 20)}")
    if site is not None and sites is not None:
        intercept = sites[site]
    elif site is not None and result.baseline is None:
        raise InputError(f"the model is the same at all sites, so leave {option('site')} out")
    if result.class_coefficients is None or result.class_intercepts is None:
        return np.array([result.coefficients]), np.array([intercept])
    return np.array(list(result.class_coefficients.values())), np.array(
        list(result.class_intercepts.values())
    )


def encoding_of(result: Result) -> tuple[Schema, str]:
    if result.node_coefficients is not None or result.encoding is None:
        raise InputError("this result holds no shared model to predict with")
    try:
        schema = Schema.from_json(result.encoding["schema"])
        models = (result.class_coefficients or {"": result.coefficients}).values()
        outputs = {len(models), len(result.class_intercepts or "1")}
        per_class = result.class_intercepts or loss_of(result).target.per_class
        outputs.add(len(schema.classes or ()) if per_class else 1)
        fits = {len(model) for model in models} == {len(schema.features)}
        if fits and len(outputs) == 1 and schema.has_recurrences:
            return schema, str(result.encoding["loss"])
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError):
        pass
    raise InputError("the result is damaged: its encoding does not match its coefficients")
