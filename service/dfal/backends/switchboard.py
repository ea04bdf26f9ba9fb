"""The sites that have dialled in. Each gets a local socket, at which relays open channels to it."""

import asyncio
import itertools
import logging
import secrets
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, Protocol

from pydantic import BaseModel, Field, ValidationError

from dfal.backends.socket_folders import temporary_parent
from dfal_workers.dialling import greeting, pieces
from dfal_workers.identity import has_signed

logger = logging.getLogger("dfal.sites")

_LONGEST_PARENT = 60


class Link(Protocol):
    """A site's connection. Both methods raise `ConnectionError` once it has ended."""

    async def send(self, message: bytes) -> None: ...

    async def receive(self) -> bytes: ...


class SiteStatus(BaseModel):
    name: str
    connected: bool
    since: datetime | None = Field(default=None, description="When it last connected.")
    version: str | None = Field(default=None, description="Of its dfal.")
    problem: str | None = Field(default=None, description="Why it was last turned away.")


class _Line(NamedTuple):
    address: str
    status: SiteStatus
    task: asyncio.Task[None]


class Switchboard:
    """`attend` runs in one event loop. The other methods may be called from any thread."""

    def __init__(self, keys: Callable[[], Mapping[str, str]] = dict) -> None:
        """`keys` gives each site's public key by its name, as they are now."""
        self._keys = keys
        self._lines: dict[str, _Line] = {}
        self._problems: dict[str, str] = {}

    def site_of(self, placement: Mapping[str, str]) -> str | None:
        """A listed name never means a Ray host, which could give itself any label."""
        name = placement.get("site")
        return name if name is not None and len(placement) == 1 and name in self._keys() else None

    def address_of(self, site: str) -> str | None:
        line = self._lines.get(site)
        return None if line is None else line.address

    def statuses(self) -> list[SiteStatus]:
        lines = self._lines.copy()
        return [
            lines[name].status
            if name in lines
            else SiteStatus(name=name, connected=False, problem=self._problems.get(name))
            for name in sorted(self._keys())
        ]

    async def attend(self, link: Link) -> None:
        """Until the connection ends."""
        with suppress(ConnectionError, TimeoutError, ValidationError):
            async with asyncio.timeout(greeting.SECONDS):
                proof = await self._greet(link)
            if proof is not None:
                await self._connect(proof, link)

    async def _greet(self, link: Link) -> greeting.Proof | None:
        challenge = greeting.Challenge(nonce=secrets.token_hex(32))
        await link.send(challenge.model_dump_json().encode())
        proof = greeting.Proof.model_validate_json(await link.receive())
        signed = bytes.fromhex(challenge.nonce), bytes.fromhex(proof.signature)
        refusal = greeting.mismatch(challenge, proof)
        if not has_signed(self._keys().get(proof.site, ""), greeting.PURPOSE, *signed):
            refusal = (
                f"the service does not know this key of '{proof.site}'; its operator must add the "
                "line that 'dfal site init' prints to the file of 'dfal serve --sites'"
            )
        elif refusal is not None:
            self._problems[proof.site] = refusal
        await link.send(greeting.Welcome(refusal=refusal).model_dump_json().encode())
        return proof if refusal is None else None

    async def _connect(self, proof: greeting.Proof, link: Link) -> None:
        name = proof.site
        channels = _Channels(link)
        parent = temporary_parent(_LONGEST_PARENT)
        with tempfile.TemporaryDirectory(prefix="dfal-site-", dir=parent) as private:
            address = str(Path(private, "channels"))
            listener = await asyncio.start_unix_server(channels.to_site, address)
            if name in self._lines:  # The site has given that connection up, unknown to us.
                self._lines[name].task.cancel()
            now = datetime.now(UTC)
            status = SiteStatus(name=name, connected=True, since=now, version=proof.release)
            line = _Line(address, status, asyncio.create_task(channels.from_site()))
            self._lines[name] = line
            self._problems.pop(name, None)
            logger.info("site '%s' has connected", name)
            try:
                await asyncio.wait([line.task])
            finally:
                line.task.cancel()
                listener.close()
                channels.close()
                if self._lines.get(name) is line:
                    del self._lines[name]
                    logger.warning("site '%s' has lost its connection", name)


class _Channels:
    """Passes bytes on, without looking inside them."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._numbers = itertools.count()
        self._relays: dict[int, asyncio.StreamWriter] = {}

    async def to_site(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        channel = next(self._numbers)
        self._relays[channel] = writer
        with suppress(ConnectionError):
            while content := await reader.read(pieces.MOST_CONTENT):
                await self._link.send(pieces.pack(channel, content))
        del self._relays[channel]
        writer.close()
        with suppress(ConnectionError):
            await self._link.send(pieces.pack(channel, b""))

    async def from_site(self) -> None:
        with suppress(ConnectionError):
            while True:
                await self._deliver(*pieces.unpack(await self._link.receive()))

    def close(self) -> None:
        for relay in self._relays.values():
            relay.transport.abort()

    async def _deliver(self, channel: int, content: bytes) -> None:
        relay = self._relays.get(channel)
        if relay is None or relay.is_closing():
            return
        if not content:
            relay.close()
            return
        relay.write(content)
        with suppress(ConnectionError):  # That ends one channel, not the connection.
            await relay.drain()
