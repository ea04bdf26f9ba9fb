"""The HTTP settings, and what every route works with."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request

from dfal.backends.switchboard import Switchboard
from dfal.jobs.manager import JobManager


@dataclass(frozen=True)
class HttpSettings:
    token: str | None = field(default=None, repr=False)
    named_tokens: Mapping[str, str] = field(default_factory=dict, repr=False)
    """By their holders' names."""
    loopback: bool = True
    """Whether the service listens on a loopback address only."""
    allowed_hosts: tuple[str, ...] = ()
    max_body: int = 64 * 2**20
    max_upload: int = 2 * 2**30
    max_depth: int = 32
    max_values: int = 10_000_000
    max_objects: int = 250_000
    max_streams: int = 500
    client_timeout: float = 60.0

    @property
    def tokens(self) -> dict[str | None, str]:
        """All that are accepted. The one without a name is `token`."""
        return {name: t for name, t in [(None, self.token), *self.named_tokens.items()] if t}


@dataclass
class Context:
    jobs: JobManager
    settings: HttpSettings
    healthy: Callable[[], bool] = lambda: True
    """Whether Ray answered lately. Must return at once."""
    dashboard_url: str | None = None
    switchboard: Switchboard = field(default_factory=Switchboard)
    open_streams: int = 0
    buffered_bytes: int = 0
    heavy_work: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Large inputs are parsed one at a time, which bounds the memory that they take."""
    light_work: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(2))
    """Even a short spec can ask for a large graph."""
    asking_sites: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Each listing of the tables takes an actor at every site."""
    checking: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(2))
    """A check reads as many rows as a job, and stands in no queue."""


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Service = Annotated[Context, Depends(_context)]
