"""A job's model: the result, its coefficients, its report, and predictions from it."""

import json
from typing import Annotated, Any, Literal, Self

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field, model_validator

from dfal.jobs.errors import NotFoundError
from dfal.prediction import Prediction, predict, predictions_csv
from dfal.result import AnyResult, Result, parse_result
from dfal.spec.base import NonNegative, Section
from dfal_api.bodies import bounded_json, media_type, parsed_as, with_body
from dfal_api.context import Context, Service
from dfal_api.forms import file_in_form
from dfal_api.openapi import BINARY, FILE_FORM, reference, request_body
from dfal_api.presenting.description import Description
from dfal_api.presenting.report import RunLog, html_report
from dfal_api.presenting.studies import StudySummary, csv_of, summary_of
from dfal_api.problems import documented
from dfal_workers.errors import InputError
from dfal_workers.protocol.plan import MOST_TIMES

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"])

_JSON_TYPES = ("application/json", "application/x-www-form-urlencoded", "")
_ROWS_EXAMPLES = {
    "records": {"summary": "Rows by column name", "value": {"X": [{"age": 54, "bmi": 27.1}]}},
    "lists": {"summary": "Rows in the order of the features", "value": {"X": [[54, 27.1]]}},
}


class Reading(BaseModel):
    """How to read new rows, as in a spec's `data`, and what to predict for them."""

    columns: list[str] | None = Field(None, fail_fast=True)
    separator: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    encoding: str | None = Field(None, max_length=100)
    sheet: str | None = None
    skip_lines: list[int] | None = Field(None, fail_fast=True)
    missing_values: list[float | str] | None = Field(None, fail_fast=True)
    on_missing: Literal["error", "drop", "mean"] | None = None
    site: str | None = Field(
        None, description="Whose rows these are, if intercepts or baselines differ by site."
    )
    interval: bool | None = Field(None, description="Whether to add 95% confidence intervals.")
    times: list[NonNegative] | None = Field(
        None,
        max_length=MOST_TIMES,
        fail_fast=True,
        description="At which to add a Cox model's survival. The fit must have stored them.",
    )
    identifier: str | None = Field(None, description="A column to copy into the answer.")
    lines: bool | None = Field(None, description="Whether to add each row's line in the file.")


class PredictionQuery(Reading):
    format: Literal["json", "csv"] = Field("json", description="Of the answer.")


class NewRows(Reading, Section):
    """Rows to score: `X` or `dataset`. The other keys are reading options, as in a spec."""

    X: list[Any] | None = Field(None, description="Lists of values, or objects keyed by column.")
    dataset: str | None = Field(None, description="The id of an upload.")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.X is None) == (self.dataset is None):
            raise ValueError("give either 'X' or 'dataset'")
        return self


@router.get("/result", response_model=AnyResult, responses=documented(404, 409, 422))
def get_result(id: str, service: Service) -> Response:
    """The result of a finished job, or the model so far of one cancelled while it ran."""
    return Response(_result_text(service, id), media_type="application/json")


@router.get(
    "/table.csv",
    name="get_table",
    response_class=Response,
    responses={200: {"content": {"text/csv": {}}}, **documented(404, 409, 422)},
)
@router.get(
    "/coefficients.csv",
    response_class=Response,
    responses={200: {"content": {"text/csv": {}}}, **documented(404, 409, 422)},
)
def get_coefficients(id: str, service: Service) -> Response:
    """A fit's coefficients, or another job's main table, for a spreadsheet."""
    result = _result(service, id)
    name = "coefficients" if result.kind == "fit" else result.kind
    return Response(csv_of(result), media_type="text/csv", headers=_saved_as(f"{name}-{id}.csv"))


@router.get("/summary", responses=documented(404, 409, 422))
def get_summary(id: str, service: Service) -> Description | StudySummary:
    """The result in words and tables, as the web page shows it. For reading: it may change."""
    return summary_of(_result(service, id))


@router.get(
    "/report.html",
    response_class=Response,
    responses={200: {"content": {"text/html": {}}}, **documented(404, 409, 422)},
)
def get_report(id: str, service: Service) -> Response:
    """The result as one file that opens in a browser, with no network."""
    result = _result(service, id)
    journal = service.jobs.catalog.journal(id)
    log = RunLog(journal.job.name)
    for event in journal.after(0):
        log.add(event.name, json.loads(event.data or "null"))
    headers = _saved_as(f"report-{id}.html")
    return Response(html_report(result, log), media_type="text/html", headers=headers)


@router.post(
    "/predict",
    response_model=Prediction,
    responses={200: {"content": {"text/csv": {}}}, **documented(400, 404, 408, 409, 413, 422, 429)},
    openapi_extra=request_body(
        {
            "application/json": {"schema": reference(NewRows), "examples": _ROWS_EXAMPLES},
            "text/csv": BINARY,
            "application/octet-stream": BINARY,
            "multipart/form-data": FILE_FORM,
        }
    ),
)
async def predict_rows(
    id: str, request: Request, service: Service, query: Annotated[PredictionQuery, Query()]
) -> Response:
    """Score new rows: JSON, or a file in any format that a node can read, alone or in a form."""
    service.jobs.result_path(id)  # Refuse before the body is read.

    def score(body: bytes) -> Response:
        rows: object = body
        options = query.model_dump(exclude={"format"}, exclude_none=True)
        if media_type(request) in _JSON_TYPES:
            given = _parse_rows(bounded_json(body, service.settings))
            rows = given.X if given.dataset is None else service.jobs.upload_content(given.dataset)
            options |= given.model_dump(exclude={"X", "dataset"}, exclude_none=True)
        elif media_type(request) == "multipart/form-data":
            rows = file_in_form(request.headers["content-type"], body)
        limits = service.jobs.settings.limits
        prediction = predict(_model(service, id), rows, limits=limits, **options)
        if query.format == "csv":
            return Response(predictions_csv(prediction), media_type="text/csv")
        return Response(prediction.model_dump_json(), media_type="application/json")

    return await with_body(request, service, score, heavy=True)


def _parse_rows(document: object) -> NewRows:
    if not isinstance(document, dict):
        raise InputError("give an object with either 'X' or 'dataset'")
    return parsed_as(NewRows, document)


def _saved_as(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def _result(service: Context, job_id: str) -> AnyResult:
    return parse_result(json.loads(_result_text(service, job_id)))


def _model(service: Context, job_id: str) -> Result:
    result = _result(service, job_id)
    if result.kind != "fit":
        raise InputError(f"job {job_id} is of the kind '{result.kind}', so it has no model")
    return result


def _result_text(service: Context, job_id: str) -> bytes:
    try:
        return service.jobs.result_path(job_id).read_bytes()
    except FileNotFoundError:
        raise NotFoundError(f"the result of job {job_id} is gone") from None
