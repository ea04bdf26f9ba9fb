"""Predictions for new rows."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike, fspath
from typing import Any, cast

from pydantic import BaseModel

from dfal.advice import worded
from dfal.csv_text import csv_text
from dfal.driver.opening.sources import with_options
from dfal.inputs import READING_OPTIONS, ProblemLimits
from dfal.prediction.intervals import Uncertainty, half_widths, uncertainty_of
from dfal.prediction.stored import encoding_of, linear_model, load_result, on_response_scale
from dfal.prediction.survival import survival_of, survival_query
from dfal.result import Result
from dfal.spec.loading import parse_options
from dfal_workers.data import Schema, Source
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.design.scoring import Scores, score_rows
from dfal_workers.data.targets.base import Predicted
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
    lower: list[float | None] | None = None
    upper: list[float | None] | None = None
    """With `interval`, these bound the 95% interval of the mean, probability or relative hazard."""
    survival: dict[str, list[float | None]] | None = None
    """With `times`: by time, the probability of no event until then."""
    lines: list[int] | None = None
    """With `lines`: each row's line in the file, or its place from 1 if that has no lines."""
    identifiers: dict[str, list[str]] | None = None
    """With `identifier`: that column's name, and its cells as they are written."""


def predict(
    result: Result | Mapping[str, Any] | str | PathLike[str],
    data: Any,
    *,
    limits: ProblemLimits | None = None,
    site: str | None = None,
    interval: bool = False,
    times: Iterable[float] | None = None,
    identifier: str | None = None,
    lines: bool = False,
    **options: Any,
) -> Prediction:
    """Score `data`: a file's path or bytes, a data frame, records, or rows in the model's order.

    Columns are matched by name. `options` are among `READING_OPTIONS`, as in a spec's `data`.
    If each node has an intercept or a baseline of its own, `site` says whose rows these are.
    `interval` adds 95% intervals, and `times` a Cox model's survival at times that it stores.
    To tie each prediction to its row, `identifier` names a column to copy, and `lines` adds the
    row's line in the file.
    """
    result = load_result(result)
    schema, loss = encoding_of(result)
    model = linear_model(result, site)
    uncertainty = uncertainty_of(result, site) if interval else None
    asked = None if times is None else survival_query(result, site, times)
    source = _source(data, schema, options, limits or ProblemLimits())
    scores = score_rows(
        source, schema, *model, with_strata=asked is not None, identifier=identifier
    )
    warnings = worded(scores.warnings)
    if result.status != "converged":
        warnings.append(f"the model did not converge: its status is {result.status}")
    predicted = on_response_scale(result, scores.values)
    prediction = Prediction(
        predictions=list(predicted.predictions),
        # A user's own loss has no link to give them by.
        probabilities=predicted.probabilities if loss in LOSSES else None,
        class_probabilities=predicted.class_probabilities,
        classes=schema.classes,
        warnings=[*warnings, *predicted.warnings],
        relative_to=predicted.relative_to,
        lines=scores.lines.tolist() if lines else None,
    )
    if identifier is not None and scores.identifiers is not None:
        prediction.identifiers = {identifier: scores.identifiers}
    if uncertainty is not None:
        _add_intervals(prediction, result, uncertainty, scores)
    if asked is not None:
        prediction.survival = survival_of(asked, scores, prediction.warnings)
    return prediction


def _add_intervals(
    prediction: Prediction, result: Result, uncertainty: Uncertainty, scores: Scores
) -> None:
    widths = half_widths(uncertainty, scores, prediction.warnings)[:, None]
    lower = on_response_scale(result, scores.values - widths)
    upper = on_response_scale(result, scores.values + widths)
    prediction.lower = _means(lower)
    prediction.upper = _means(upper)
    if lower.warnings or upper.warnings:
        prediction.warnings.append("some intervals have an end that overflows, so it is null")


def _means(predicted: Predicted) -> list[float | None]:
    return cast("list[float | None]", predicted.probabilities or predicted.predictions)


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
    by_class = prediction.class_probabilities or {}
    by_time = prediction.survival or {}
    columns = {
        "prediction": labels,
        "probability": prediction.probabilities,
        **{f"probability:{label}": values for label, values in by_class.items()},
        "lower": prediction.lower,
        "upper": prediction.upper,
        **{f"survival:{time}": values for time, values in by_time.items()},
    }
    # As pairs, since an identifier may be called like any of the others.
    pairs = [("line", prediction.lines), *(prediction.identifiers or {}).items(), *columns.items()]
    names, present = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
    return csv_text(names, zip(*present, strict=True))
