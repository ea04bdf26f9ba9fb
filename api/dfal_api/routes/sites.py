"""The sites that dial out, and the connection that they open."""

from contextlib import suppress

from fastapi import APIRouter, WebSocket, WebSocketDisconnect
from pydantic import BaseModel, Field

from dfal.backends.switchboard import SiteStatus
from dfal_api.context import Context, Service
from dfal_workers.dialling.greeting import PATH

router = APIRouter(tags=["sites"])


class SiteStatuses(BaseModel):
    sites: list[SiteStatus] = Field(description="All that 'dfal serve --sites' lists.")


@router.get("/v1/sites")
def list_sites(service: Service) -> SiteStatuses:
    """The sites that may dial in, and which of them are connected."""
    return SiteStatuses(sites=service.switchboard.statuses())


@router.websocket(PATH)
async def connect_site(websocket: WebSocket) -> None:
    """It needs no token: the site proves that it has its key."""
    service: Context = websocket.app.state.context
    await websocket.accept()
    await service.switchboard.attend(_Link(websocket))
    with suppress(WebSocketDisconnect, RuntimeError):
        await websocket.close()


class _Link:
    """Starlette raises `RuntimeError` for any use of a connection that has ended."""

    def __init__(self, websocket: WebSocket) -> None:
        self._websocket = websocket

    async def send(self, message: bytes) -> None:
        try:
            await self._websocket.send_bytes(message)
        except (WebSocketDisconnect, RuntimeError):
            raise ConnectionError from None

    async def receive(self) -> bytes:
        try:
            message: bytes | None = (await self._websocket.receive()).get("bytes")
        except RuntimeError:
            message = None
        if message is None:
            raise ConnectionError
        return message
