"""What the sites let jobs use."""

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from dfal.backends.protocol import HostLostError, PlacementError
from dfal.tables import SiteTables
from dfal_api.context import Service
from dfal_api.problems import documented

router = APIRouter(prefix="/v1/tables", tags=["tables"])


class SiteList(BaseModel):
    sites: list[SiteTables] = Field(description="Those that are running and have a policy.")


@router.get("", responses=documented(503))
async def list_tables(service: Service) -> SiteList:
    """Each site's tables, their allowed columns, and its limits. Every site is asked afresh."""
    async with service.asking_sites:
        if not service.healthy():
            raise HTTPException(503, "Ray does not answer")
        try:
            return SiteList(sites=await run_in_threadpool(service.jobs.tables))
        except (HostLostError, PlacementError) as error:
            raise HTTPException(503, str(error)) from None
