"""Ask the sites about a spec, without fitting."""

from functools import partial

from fastapi import APIRouter, HTTPException, Request
from starlette.concurrency import run_in_threadpool

from dfal.backends.protocol import HostLostError, PlacementError
from dfal.spec import Spec
from dfal.studies.check import Report
from dfal_api.bodies import with_body
from dfal_api.context import Service
from dfal_api.openapi import reference, request_body
from dfal_api.problems import documented
from dfal_api.routes.specs import require_json, spec_in

router = APIRouter(prefix="/v1/checks", tags=["jobs"])


@router.post(
    "",
    responses=documented(400, 408, 413, 415, 422, 429, 503),
    openapi_extra=request_body({"application/json": {"schema": reference(Spec)}}),
)
async def check_spec(request: Request, service: Service) -> Report:
    """What the sites would refuse or have to approve, and what each node would read."""
    require_json(request)
    if service.checking.locked():
        raise HTTPException(429, "too many checks are in progress")
    async with service.checking:
        spec = await with_body(request, service, partial(spec_in, service=service))
        if not service.healthy():
            raise HTTPException(503, "Ray does not answer")
        try:
            return await run_in_threadpool(service.jobs.check, spec, request.state.submitter)
        except (HostLostError, PlacementError) as error:
            raise HTTPException(503, str(error)) from None
