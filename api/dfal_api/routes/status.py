"""The service itself: health, metrics, and the examples that it offers."""

from collections.abc import Mapping
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Path, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel, Field
from pydantic_core import to_json

from dfal import __version__
from dfal.examples import EXAMPLES, example_spec
from dfal.jobs.errors import NotFoundError, StorageError
from dfal.spec import Spec
from dfal_api.context import Service
from dfal_api.definitions import Definitions, definitions
from dfal_api.openapi import reference
from dfal_api.problems import documented
from dfal_workers.model.definitions import Definition
from dfal_workers.model.losses import LOSSES
from dfal_workers.model.penalties import PENALTIES

probes = APIRouter(tags=["service"])
router = APIRouter(tags=["service"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


class About(BaseModel):
    version: str
    dashboard_url: str | None = Field(description="Ray's dashboard, as the service sees it.")
    examples: dict[str, str] = Field(description="Each example's name and description.")
    losses: dict[str, str] = Field(description="The title of each loss that needs no parameter.")
    penalties: dict[str, str] = Field(description="The same for penalties.")
    user: str | None = Field(default=None, description="The name of the caller's token, if any.")


def _menu(definitions: Mapping[str, type[Definition]]) -> dict[str, str]:
    return {name: each.title for name, each in definitions.items() if each.needs_no_more()}


@probes.get("/healthz")
async def is_alive() -> Health:
    """The process answers."""
    return Health()


@probes.get("/readyz", responses=documented(503))
def is_ready(service: Service) -> Health:
    """The service can run a job: Ray answers and the state folder has room."""
    if service.jobs.stopping.is_set():
        raise HTTPException(503, "the service is shutting down")
    if not service.healthy():
        raise HTTPException(503, "Ray does not answer")
    try:
        service.jobs.folder.require_room()
    except StorageError as error:
        raise HTTPException(503, str(error)) from None
    return Health()


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def get_metrics(request: Request) -> Response:
    """Prometheus metrics."""
    return Response(generate_latest(request.app.state.registry), media_type=CONTENT_TYPE_LATEST)


@router.get("/v1/service")
async def get_service(request: Request, service: Service) -> About:
    """The version, the Ray dashboard's address, the menus, and who is asking."""
    menus = {"examples": EXAMPLES, "losses": _menu(LOSSES), "penalties": _menu(PENALTIES)}
    user = request.state.submitter
    return About(version=__version__, dashboard_url=service.dashboard_url, user=user, **menus)


@router.get("/v1/definitions")
async def get_definitions() -> Definitions:
    """Every loss and penalty with its parameters, the methods, and the solver's defaults."""
    return definitions()


@router.get(
    "/v1/examples/{name}",
    response_class=Response,
    responses={
        200: {"content": {"application/json": {"schema": reference(Spec)}}},
        **documented(404, 422),
    },
)
def get_example(name: Annotated[str, Path(examples=["diabetes"])]) -> Response:
    """An example spec with its rows inline, ready to submit."""
    if name not in EXAMPLES:
        raise NotFoundError(f"the examples are {', '.join(EXAMPLES)}")
    return Response(to_json(example_spec(name)), media_type="application/json")
