"""Submit, list, follow, cancel and delete jobs."""

from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from dfal.jobs.records import Job, State
from dfal.spec import Spec
from dfal_api.bodies import with_body
from dfal_api.context import Service
from dfal_api.openapi import reference, request_body
from dfal_api.problems import documented
from dfal_api.routes.specs import require_json, spec_in
from dfal_api.streams import EventStream

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

_SPEC_EXAMPLES = {
    "inline": {
        "summary": "A lasso on two nodes, with the rows in the request",
        "value": {
            "nodes": [
                {"name": "north", "data": {"X": [[1, 0], [0, 1], [1, 1]], "y": [2.1, 0.1, 1.9]}},
                {"name": "south", "data": {"X": [[2, 1], [1, 3], [0, 2]], "y": [4.2, 2.0, -0.1]}},
            ],
            "loss": {"type": "squared"},
            "penalties": [{"type": "l1", "weight": 0.1}],
        },
    },
    "tables": {
        "summary": "Odds ratios from tables that stay at their sites, as /v1/tables lists them",
        "value": {
            "purpose": "Risk factors for heart disease",
            "data": {"formula": "disease ~ age + sex"},
            "nodes": [
                {"name": "north", "placement": {"site": "north"}, "data": {"table": "heart"}},
                {"name": "south", "placement": {"site": "south"}, "data": {"table": "heart"}},
            ],
            "loss": {"type": "logistic"},
            "inference": "model",
        },
    },
    "files": {
        "summary": "Robust regression on files under the data root, with cross-validation",
        "value": {
            "data": {"target": "quality"},
            "nodes": [
                {"name": "red", "data": {"path": "red.csv"}},
                {"name": "white", "data": {"path": "white.csv"}},
            ],
            "loss": {"type": "huber", "delta": 1.0},
            "penalties": [{"type": "l1", "weight": 1.0}],
            "cross_validation": {"folds": 5},
        },
    },
}
_STREAM_EXAMPLE = 'id: 1\nevent: state\ndata: {"id":"5f0c9a1e7b3d2c44","state":"queued"}\n\n'


class JobList(BaseModel):
    jobs: list[Job] = Field(description="Newest first.")
    total: int = Field(description="How many jobs match, on all pages.")


@router.post(
    "",
    status_code=202,
    responses=documented(400, 408, 413, 415, 422, 429, 503, 507),
    openapi_extra=request_body(
        {"application/json": {"schema": reference(Spec), "examples": _SPEC_EXAMPLES}}
    ),
)
async def submit_job(
    request: Request,
    response: Response,
    service: Service,
    idempotency_key: Annotated[
        str | None,
        Header(min_length=1, max_length=255, description="A repeat returns the same job."),
    ] = None,
) -> Job:
    """Check a spec and queue it. The job is on disk before the answer."""
    require_json(request)
    service.jobs.require_room(idempotency_key)

    def submit(body: bytes) -> Job:
        return service.jobs.submit(spec_in(body, service), idempotency_key, request.state.submitter)

    job = await with_body(request, service, submit)
    response.headers["Location"] = f"{router.prefix}/{job.id}"
    return job


@router.get("", responses=documented(422))
async def list_jobs(
    service: Service,
    state: State | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    offset: Annotated[int, Query(ge=0)] = 0,
    search: Annotated[
        str, Query(max_length=200, description="Words that the name, id or submitter must hold.")
    ] = "",
) -> JobList:
    """The jobs, a page at a time."""
    jobs = [job for job in service.jobs.catalog.newest_first() if state in (None, job.state)]
    if words := search.casefold().split():
        jobs = [job for job in jobs if _mentions(job, words)]
    return JobList(jobs=jobs[offset : offset + limit], total=len(jobs))


@router.get("/{id}", responses=documented(404, 422))
async def get_job(id: str, service: Service) -> Job:
    """A job's state and latest progress."""
    return service.jobs.catalog.get(id)


@router.get(
    "/{id}/spec",
    response_class=Response,
    responses={
        200: {"content": {"application/json": {"schema": reference(Spec)}}},
        **documented(404, 422),
    },
)
def get_spec(id: str, service: Service) -> Response:
    """The spec that the job was given, ready to change and submit again."""
    return Response(service.jobs.spec_text(id), media_type="application/json")


@router.get(
    "/{id}/events",
    response_class=Response,
    responses={
        200: {"content": {"text/event-stream": {"example": _STREAM_EXAMPLE}}},
        204: {"description": "The job has ended, and the reader has seen every event."},
        **documented(404, 422, 429, 507),
    },
)
async def follow_job(
    id: str, service: Service, last_event_id: Annotated[int, Header(ge=0)] = 0
) -> Response:
    """Server-sent events `state`, `network`, `progress`, `validation`, `notice` and `result`.

    The stream replays from the start or from `Last-Event-ID`, and closes when the job ends.
    """
    journal = await run_in_threadpool(service.jobs.catalog.journal, id)
    if journal.is_complete and not journal.after(last_event_id):
        return Response(status_code=204)
    if service.open_streams >= service.settings.max_streams:
        limit = service.settings.max_streams
        raise HTTPException(429, f"{limit:,} event streams are open already (--max-streams)")
    return EventStream(service, journal, last_event_id)


@router.post("/{id}/cancel", responses=documented(404, 422, 507))
def cancel_job(id: str, service: Service) -> Job:
    """A waiting job ends at once, a running one soon. One that has ended stays as it is."""
    return service.jobs.cancel(id)


@router.delete("/{id}", status_code=204, responses=documented(404, 409, 422, 507))
def delete_job(id: str, service: Service) -> None:
    """Remove a job that has ended, with its spec, events and result."""
    service.jobs.delete(id)


def _mentions(job: Job, words: list[str]) -> bool:
    text = " ".join(filter(None, (job.name, job.id, job.submitter))).casefold()
    return all(word in text for word in words)
