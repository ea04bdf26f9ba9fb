"""A job that waits for sites' owners. It holds no host meanwhile, and asks now and then."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

from dfal.backends.protocol import Backend, HostLostError, HostRequest, JobContext, PlacementError
from dfal.driver.opening.verdicts import Awaited
from dfal.events import Notice
from dfal_workers.errors import InputError
from dfal_workers.protocol.reading import AskDecisions

_SHORTEST_PAUSE = 1.0
_LONGEST_PAUSE = 60.0
"""In seconds. Between these, a pause is a tenth of the wait so far."""
_PATIENCE = 30.0
"""With a site that is out of reach, until its next turn."""


class Wait:
    def __init__(self, awaited: Sequence[Awaited]) -> None:
        self.awaited = list(awaited)
        self._since = time.monotonic()
        self._due = self._since + _SHORTEST_PAUSE

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @property
    def is_over(self) -> bool:
        """If so, the job's next attempt learns the outcome."""
        return not self.awaited

    def notice(self) -> Notice:
        lines = [
            f"waiting for the owner of {one.title} to run 'dfal policy approve {one.request}', "
            f"as {', and '.join(one.reasons)}"
            for one in self.awaited
        ]
        nodes = [node for one in self.awaited for node in one.nodes]
        return Notice(kind="waiting", message="\n".join(lines), nodes=nodes)

    def learn(self, placement: Mapping[str, str], states: Mapping[str, str]) -> None:
        """From one site. One denial ends the wait, as does a request that must be made again."""
        own = {
            one: states.get(one.request or "") for one in self.awaited if one.placement == placement
        }
        if set(own.values()) <= {"waiting", "approved"}:
            self.awaited = [one for one in self.awaited if own.get(one) != "approved"]
        else:
            self.awaited = []

    def pause(self) -> None:
        now = time.monotonic()
        self._due = now + min(max((now - self._since) / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)


class ApprovalNeededError(Exception):
    """No site refuses the job, but some owners have yet to decide."""

    def __init__(self, awaited: Sequence[Awaited]) -> None:
        self.wait = Wait(awaited)


def ask_again(
    waits: Sequence[Wait], backend: Backend, base: Path | str, poll: Callable[[], None]
) -> None:
    """Each site is asked once for all these jobs, and reads no rows. `poll` may raise to stop."""
    by_site: dict[frozenset[tuple[str, str]], list[str]] = {}
    for one in (one for wait in waits for one in wait.awaited):
        by_site.setdefault(frozenset(one.placement.items()), []).append(one.request or "")
    try:
        for labels, requests in by_site.items():
            placement = dict(labels)
            # A site may be away for a while, or its owner may be editing the policy.
            with suppress(HostLostError, PlacementError, InputError):
                states = _ask_site(backend, placement, AskDecisions(str(base), requests), poll)
                for wait in waits:
                    wait.learn(placement, states)
    finally:
        for wait in waits:
            wait.pause()


def _ask_site(
    backend: Backend, placement: Mapping[str, str], question: AskDecisions, poll: Callable[[], None]
) -> Mapping[str, str]:
    deadline = time.monotonic() + _PATIENCE

    def poll_until_deadline() -> None:
        poll()
        if time.monotonic() > deadline:
            raise PlacementError("the site did not answer")

    job = JobContext("approvals", lambda *_: None, poll_until_deadline)
    with closing(backend.open([HostRequest(["approvals"], placement)], job)) as hosts:
        states: Mapping[str, str] = hosts.get(*hosts.call(0, question)).states.get(0, {})
    return states
