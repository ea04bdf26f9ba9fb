"""Proofreading for a form, while a cohort or a formula is being typed."""

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from dfal.proofreading import Proofreading, proofread
from dfal_api.bodies import bounded_json, parsed_as, with_body
from dfal_api.context import Service
from dfal_api.openapi import request_body
from dfal_api.problems import documented

router = APIRouter(prefix="/v1/expressions", tags=["jobs"])

_EXAMPLE = {"columns": ["age", "sick"], "where": "age >= 18", "formula": "sick ~ log(age)"}


class Expressions(BaseModel, extra="forbid"):
    columns: list[str] = Field(default=[], fail_fast=True, description="Those of the tables.")
    where: str | None = None
    derive: dict[str, str] | list[str] | None = None
    formula: str | None = None


@router.post(
    "",
    responses=documented(400, 408, 413, 422, 429),
    openapi_extra=request_body(
        {"application/json": {"schema": Expressions.model_json_schema(), "example": _EXAMPLE}}
    ),
)
async def check_expressions(request: Request, service: Service) -> Proofreading:
    """Find the mistakes in a `where`, `derive` and `formula`. No site is asked."""

    def check(body: bytes) -> Proofreading:
        given = parsed_as(Expressions, bounded_json(body, service.settings))
        return proofread(given.model_dump(exclude={"columns"}), given.columns)

    return await with_body(request, service, check)
