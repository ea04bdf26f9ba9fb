"""Open connections: bounded in number, and closed when their client keeps the service waiting.

Uvicorn waits for ever for a request, and for a reader to take the rest of a response.
"""

import asyncio
import math
import socket
import ssl
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Any

import h11
from starlette.responses import Response
from uvicorn.protocols.http.h11_impl import H11Protocol

from dfal_api.access import SAFETY_HEADERS
from dfal_api.context import HttpSettings
from dfal_api.problems import problem

SPARE_CONNECTIONS = 256
"""Beyond `--max-streams`, so that the streams leave room for other requests."""
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_NEVER = 1e9  # Seconds. `Connections.drop_stalled` bounds the waits of TLS too.


class Connections:
    def __init__(
        self,
        settings: HttpSettings,
        tls: ssl.SSLContext | None,
        count_refusal: Callable[[int], None],
    ) -> None:
        self.open: set[Connection] = set()
        self.limit = settings.max_streams + SPARE_CONNECTIONS
        self.tls = tls
        self.count_refusal = count_refusal
        self._timeout = settings.client_timeout

    def admit(self, newcomer: "Connection") -> bool:
        """Whether there is room, if need be at the cost of the client that is most overdue."""
        while len(self.open) >= self.limit and (waits := self._waits()):
            max(waits, key=waits.__getitem__).drop()
        self.open.add(newcomer)
        return len(self.open) <= self.limit

    def drop_stalled(self) -> None:
        for connection, seconds in self._waits().items():
            if seconds > self._timeout:
                connection.drop()

    def drop_all(self) -> None:
        for connection in tuple(self.open):
            connection.drop()

    def _waits(self) -> dict["Connection", float]:
        now = time.monotonic()
        starts = {connection: connection.waiting_since(now) for connection in self.open}
        return {each: now - since for each, since in starts.items() if since is not None}


class Connection(H11Protocol):
    """It starts TLS itself, so that a client counts even if it never finishes the handshake."""

    def __init__(self, among: Connections, **uvicorns: Any) -> None:
        super().__init__(**uvicorns)
        self._among = among
        self._since: float | None = time.monotonic()
        self._unsent = 0
        self._ready = False
        self._early = b""
        self._upgraded = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._wire = transport
        self._admitted = self._among.admit(self)
        if self._among.tls is None:
            self._begin(transport)
        else:
            self._handshake = self.loop.create_task(self._shake_hands(self._among.tls))

    def data_received(self, data: bytes) -> None:
        if not self._ready:
            self._early += data  # It came with the handshake's last packet.
        elif self._admitted:
            super().data_received(data)
        else:
            detail = f"{self._among.limit:,} connections are in use already (--max-streams)"
            self._refuse(problem(429, detail))

    def connection_lost(self, exc: Exception | None) -> None:
        self._among.open.discard(self)
        if self._ready:
            super().connection_lost(exc)

    def resume_writing(self) -> None:
        self._since = None
        super().resume_writing()

    def on_response_complete(self) -> None:
        self._since = time.monotonic()
        super().on_response_complete()

    def handle_websocket_upgrade(self, event: h11.Request) -> None:
        self._upgraded = True
        super().handle_websocket_upgrade(event)

    def send_400_response(self, msg: str) -> None:
        self._refuse(problem(400, "the request is not valid HTTP"))

    def waiting_since(self, now: float) -> float | None:
        """Since when the client has owed a request or read nothing. None if it is our turn."""
        if self._upgraded:  # A site's. It has its own timeouts, and its end is not told here.
            # After a timeout, TLS would wait for a farewell that a cut link never brings.
            has_ended = self._wire.is_closing() or self.transport.is_closing()
            return -math.inf if has_ended else None
        before = self._unsent
        self._unsent = self._wire.get_write_buffer_size()
        answering = self.cycle and not (self.cycle.response_complete or self.transport.is_closing())
        if answering and not self._unsent:
            self._since = None
        elif self._since is None or self._unsent < before:
            self._since = now
        return self._since

    def drop(self) -> None:
        self._among.open.discard(self)
        if self._wire.get_write_buffer_size():
            # Or the kernel would go on offering its share of the response.
            with suppress(OSError):
                endpoint = self._wire.get_extra_info("socket")
                endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._wire.abort()

    def _begin(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        self._ready = True
        if self._early:
            self.data_received(self._early)

    async def _shake_hands(self, tls: ssl.SSLContext) -> None:
        secure = None
        with suppress(OSError):
            if not self._wire.is_closing():
                secure = await self.loop.start_tls(
                    *(self._wire, self, tls),
                    server_side=True,
                    ssl_handshake_timeout=_NEVER,
                    ssl_shutdown_timeout=_NEVER,
                )
        if secure is None or self._wire.is_closing():
            self.drop()
        else:
            self._begin(secure)

    def _refuse(self, response: Response) -> None:
        """An answer to what never reaches the application."""
        if self.conn.our_state in (h11.IDLE, h11.SEND_RESPONSE) and not self.transport.is_closing():
            status = HTTPStatus(response.status_code)
            response.headers.update(SAFETY_HEADERS | {"Connection": "close"})
            head = h11.Response(
                status_code=status, headers=response.raw_headers, reason=status.phrase
            )
            self.transport.write(self.conn.send(head) + response.body)
            self._among.count_refusal(response.status_code)
        if self.cycle:
            self.cycle.disconnected = True
        self.transport.close()
