"""Using a result: predictions for new rows, and the coefficients as CSV."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from dfal.advice import worded
from dfal.driver.setup.sources import with_options
from dfal.inputs import READING_OPTIONS, ProblemLimits
from dfal.result import Result
from dfal.spec.loading import parse_options
from dfal_workers.data import Schema, Source
from dfal_workers.data.labels import label_text
from dfal_workers.data.scoring import score_rows
from dfal_workers.data.text import decode
from dfal_workers.errors import InputError
from dfal_workers.model.losses import LOSSES
from dfal_workers.model.losses.base import ShardLoss

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Prediction(BaseModel):
    """One entry for each row, in order. It is null where a row lacks a value that it needs."""

    predictions: list[bool | int | float | str | None]
    """Fitted values, or for a classifier the original labels."""
    probabilities: list[float | None] | None = None
    """With the logistic loss: the probability of `classes[1]`."""
    classes: list[bool | int | float | str] | None = None
    warnings: list[str] = []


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
    **options: Any,
) -> Prediction:
    """Score `data`: a file's path or bytes, a data frame, records, or rows in the model's order.

    Columns are matched by name. `options` are among `READING_OPTIONS`, as in a spec's `data`.
    """
    result = load_result(result)
    schema, loss = _encoding(result)
    scores = score_rows(
        _source(data, schema, options, limits or ProblemLimits()),
        schema,
        np.array(result.coefficients),
        result.intercept,
    )
    warnings = worded(scores.warnings)
    if result.status != "converged":
        warnings.append(f"the model did not converge: its status is {result.status}")
    with np.errstate(invalid="ignore", over="ignore"):
        fitted = _or_null(LOSSES.get(loss, ShardLoss).inverse_link(scores.values))
    if schema.classes is None:
        return Prediction(predictions=list(fitted), warnings=warnings)
    return Prediction(
        predictions=[None if v is None else schema.classes[v > 0] for v in _or_null(scores.values)],
        probabilities=fitted if loss in LOSSES else None,
        classes=schema.classes,
        warnings=warnings,
    )


def _encoding(result: Result) -> tuple[Schema, str]:
    if result.node_coefficients is not None or result.encoding is None:
        raise InputError("this result holds no shared model to predict with")
    try:
        schema = Schema.from_json(result.encoding["schema"])
        if len(schema.features) == len(result.coefficients):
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
    is_path, is_content = isinstance(data, str | PathLike), isinstance(data, bytes)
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


def _or_null(values: Any) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def coefficients_csv(result: Result) -> str:
    if result.node_coefficients is not None:
        rows = [
            (node, position, value)
            for node, values in result.node_coefficients.items()
            for position, value in enumerate(values, 1)
        ]
        return _as_csv(("node", "variable", "coefficient"), rows)
    pairs = zip(result.features, result.coefficients, strict=True)
    return _as_csv(("feature", "coefficient"), [("(intercept)", result.intercept), *pairs])


def predictions_csv(prediction: Prediction) -> str:
    labels = [label_text(p) if isinstance(p, bool) else p for p in prediction.predictions]
    if prediction.probabilities is None:
        return _as_csv(("prediction",), zip(labels))
    pairs = zip(labels, prediction.probabilities, strict=True)
    return _as_csv(("prediction", "probability"), pairs)


def _as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_inert, row) for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
