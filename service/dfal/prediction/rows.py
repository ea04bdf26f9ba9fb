"""Predictions for new rows."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np
from pydantic import BaseModel

from dfal.advice import worded
from dfal.csv_text import csv_text
from dfal.driver.opening.sources import with_options
from dfal.inputs import READING_OPTIONS, ProblemLimits
from dfal.prediction.stored import encoding_of, fitted_of, linear_model, load_result, target_of
from dfal.result import Result
from dfal.spec.loading import parse_options
from dfal_workers.data import Schema, Source
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.design.scoring import score_rows
from dfal_workers.errors import InputError
from dfal_workers.model.losses import LOSSES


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
    schema, loss = encoding_of(result)
    source = _source(data, schema, options, limits or ProblemLimits())
    scores = score_rows(source, schema, *linear_model(result, site))
    warnings = worded(scores.warnings)
    if result.status != "converged":
        warnings.append(f"the model did not converge: its status is {result.status}")
    with np.errstate(invalid="ignore", over="ignore"):
        predicted = target_of(result).predict(scores.values, fitted_of(result))
    return Prediction(
        predictions=list(predicted.predictions),
        # A user's own loss has no link to give them by.
        probabilities=predicted.probabilities if loss in LOSSES else None,
        class_probabilities=predicted.class_probabilities,
        classes=schema.classes,
        warnings=[*warnings, *predicted.warnings],
        relative_to=predicted.relative_to,
    )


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


def predictions_csv(prediction: Prediction) -> str:
    labels = [label_text(p) if isinstance(p, bool) else p for p in prediction.predictions]
    if by_class := prediction.class_probabilities:
        header = "prediction", *(f"probability:{label}" for label in by_class)
        return csv_text(header, zip(labels, *by_class.values(), strict=True))
    if prediction.probabilities is None:
        return csv_text(("prediction",), zip(labels))
    pairs = zip(labels, prediction.probabilities, strict=True)
    return csv_text(("prediction", "probability"), pairs)
