"""Using a result: predictions for new rows, and the coefficients as CSV."""

import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from dfal.advice import worded
from dfal.csv_text import csv_text
from dfal.driver.opening.sources import with_options
from dfal.driver.problem.shape import INTERCEPT, intercept_of
from dfal.inputs import READING_OPTIONS, ProblemLimits
from dfal.result import Estimate, Result
from dfal.spec.loading import parse_options
from dfal_workers.arrays import Array
from dfal_workers.data import Schema, Source
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.design.scoring import score_rows
from dfal_workers.data.formats.text import decode
from dfal_workers.data.names import some
from dfal_workers.data.targets.base import Fitted, Target
from dfal_workers.data.targets.number import Number
from dfal_workers.data.targets.two_classes import TwoClasses
from dfal_workers.errors import InputError, option
from dfal_workers.model.losses import LOSSES
from dfal_workers.model.losses.base import ShardLoss


class Prediction(BaseModel):
    """One entry for each row, in order. It is null where a row lacks a value that it needs."""

    predictions: list[bool | int | float | str | None]
    """Fitted values, or for a classifier the original labels."""
    probabilities: list[float | None] | None = None
    """With the logistic loss: the probability of `classes[1]`."""
    class_probabilities: dict[str, list[float | None]] | None = None
    """With the multinomial loss, by label."""
    classes: list[bool | int | float | str] | None = None
    warnings: list[str] = []
    relative_to: str | None = None
    """With the Cox loss: the row whose hazard is 1."""


def load_result(given: Result | Mapping[str, Any] | str | PathLike[str]) -> Result:
    if isinstance(given, Result):
        return given
    try:
        if isinstance(given, Mapping):
            return Result.model_validate(dict(given))
        return Result.model_validate(json.loads(decode(Path(given).read_bytes()).utf8))
    except OSError as error:
        raise InputError(f"cannot read the result {given}: {error.strerror}") from None
    except ValidationError as error:
        if any(fault["loc"] == ("format",) for fault in error.errors()):
            raise InputError("the result was saved by a later version of dfal") from None
        raise InputError("that is not a result; save one with --out") from None
    except (ValueError, RecursionError):
        raise InputError(f"{given} is not a result; save one with --out") from None


def predict(
    result: Result | Mapping[str, Any] | str | PathLike[str],
    data: Any,
    *,
    limits: ProblemLimits | None = None,
    site: str | None = None,
    **options: Any,
) -> Prediction:
    """Score `data`: a file's path or bytes, a data frame, records, or rows in the model's order.

    Columns are matched by name. `options` are among `READING_OPTIONS`, as in a spec's `data`.
    If each node has an intercept of its own, `site` says whose rows these are.
    """
    result = load_result(result)
    schema, loss = _encoding(result)
    source = _source(data, schema, options, limits or ProblemLimits())
    scores = score_rows(source, schema, *_model(result, site))
    warnings = worded(scores.warnings)
    if result.status != "converged":
        warnings.append(f"the model did not converge: its status is {result.status}")
    with np.errstate(invalid="ignore", over="ignore"):
        predicted = _target_of(result).predict(scores.values, _fitted(result))
    return Prediction(
        predictions=list(predicted.predictions),
        # A user's own loss has no link to give them by.
        probabilities=predicted.probabilities if loss in LOSSES else None,
        class_probabilities=predicted.class_probabilities,
        classes=schema.classes,
        warnings=[*warnings, *predicted.warnings],
        relative_to=predicted.relative_to,
    )


def about_predictions(result: Result) -> str | None:
    """What the target has to say about them, as a sentence."""
    return _target_of(result).about_predictions(_fitted(result))


def _fitted(result: Result) -> Fitted:
    classes = (result.encoding or {}).get("schema", {}).get("classes")
    return Fitted(classes, loss_of(result).inverse_link, result.mean_predictor)


def _target_of(result: Result) -> Target:
    """A result names one loss, which may be a user's own, or the first of a mix."""
    target = loss_of(result).target
    has_classes = _fitted(result).classes is not None
    if isinstance(target, Number) and has_classes:
        return TwoClasses()
    if isinstance(target, TwoClasses) and not has_classes:
        return Number()
    return target


def _model(result: Result, site: str | None) -> tuple[Array, Array]:
    """The coefficients, with a row for each output, and the intercepts."""
    sites = result.site_intercepts
    intercept = result.intercept
    if sites is not None and site not in sites:
        fault = "each site has an intercept of its own"
        raise InputError(f"{fault}, so set {option('site')} to one of {some(sites, 20)}")
    if site is not None:
        if sites is None:
            raise InputError(f"the model is the same at all sites, so leave {option('site')} out")
        intercept = sites[site]
    if result.class_coefficients is None or result.class_intercepts is None:
        return np.array([result.coefficients]), np.array([intercept])
    return np.array(list(result.class_coefficients.values())), np.array(
        list(result.class_intercepts.values())
    )


def _encoding(result: Result) -> tuple[Schema, str]:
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


def _source(data: Any, schema: Schema, options: dict[str, Any], limits: ProblemLimits) -> Source:
    for name in options.keys() - READING_OPTIONS:
        raise InputError(f"unknown option '{name}'; choose from {', '.join(READING_OPTIONS)}")
    given = parse_options(options)
    is_path = isinstance(data, str | PathLike)
    is_content = isinstance(data, bytes)
    if data is None:
        raise InputError("there are no rows to score")
    return Source(
        "",
        path=fspath(data) if is_path else None,
        content=data if is_content else None,
        X=None if is_path or is_content else data,
        options=with_options(replace(schema.options, columns=None), given),
        max_features=limits.features,
        max_bytes=limits.decompressed_bytes,
    )


def coefficients_csv(result: Result) -> str:
    if result.node_coefficients is not None:
        rows = [
            (node, position, value)
            for node, values in result.node_coefficients.items()
            for position, value in enumerate(values, 1)
        ]
        return csv_text(("node", "variable", "coefficient"), rows)
    if result.inference is None:
        return csv_text(("feature", "coefficient"), named_coefficients(result))
    header = ["feature", "coefficient", *list(Estimate.model_fields)[1:]]
    table = [[name, *term.model_dump().values()] for name, term in result.inference.terms.items()]
    if loss_of(result).ratio:
        header += ["ratio", "ratio_lower", "ratio_upper"]
        for row, term in zip(table, result.inference.terms.values(), strict=True):
            row += ratios(term)
    return csv_text(header, table)


def loss_of(result: Result) -> type[ShardLoss]:
    return LOSSES.get((result.encoding or {}).get("loss", ""), ShardLoss)


def ratios(term: Estimate) -> list[float | None]:
    """The exponential of the estimate, and of its interval."""
    with np.errstate(over="ignore"):
        return [
            v if v is None else float(np.exp(v)) for v in (term.estimate, term.lower, term.upper)
        ]


def named_coefficients(result: Result) -> list[tuple[str, float]]:
    """With the intercepts first, and under the names that a table gives them."""
    if result.class_coefficients and result.class_intercepts:
        return [
            (f"{label}:{name}", value)
            for label, values in result.class_coefficients.items()
            for name, value in zip(
                [INTERCEPT, *result.features],
                [result.class_intercepts[label], *values],
                strict=True,
            )
        ]
    return [*named_intercepts(result), *zip(result.features, result.coefficients, strict=True)]


def named_intercepts(result: Result) -> list[tuple[str, float]]:
    if result.class_intercepts:
        return [(f"{label}:{INTERCEPT}", v) for label, v in result.class_intercepts.items()]
    if result.site_intercepts:
        return [(intercept_of(site), value) for site, value in result.site_intercepts.items()]
    has_none = loss_of(result).target.own_baseline or result.node_coefficients is not None
    return [] if has_none else [(INTERCEPT, result.intercept)]


def predictions_csv(prediction: Prediction) -> str:
    labels = [label_text(p) if isinstance(p, bool) else p for p in prediction.predictions]
    if by_class := prediction.class_probabilities:
        header = "prediction", *(f"probability:{label}" for label in by_class)
        return csv_text(header, zip(labels, *by_class.values(), strict=True))
    if prediction.probabilities is None:
        return csv_text(("prediction",), zip(labels))
    pairs = zip(labels, prediction.probabilities, strict=True)
    return csv_text(("prediction", "probability"), pairs)
