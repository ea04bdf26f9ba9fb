"""The small contract between the driver and a back end."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Any, Protocol

from dfal.events import Progress
from dfal_workers.records import Record

Handle = Any
"""A value that a host has produced or will produce. The driver passes it on unread, once."""


class HostLostError(RuntimeError):
    """A host died, hung or was cut off. The driver can roll back and go on."""

    def __init__(self, message: str, nodes: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.nodes = list(nodes)


class OutOfMemoryError(HostLostError):
    """A host needed more memory than its machine had."""

    def __init__(self, message: str, nodes: Sequence[str] = (), machines: int = 0) -> None:
        super().__init__(message, nodes)
        self.machines = machines
        """How many the nodes without a placement ran on. 0 if only pinned nodes ran short."""


class PlacementError(RuntimeError):
    """No machine could take a host before the deadline. The message names the nodes."""


class HostRequest(Record):
    nodes: Sequence[str]
    placement: Mapping[str, str] = field(default_factory=dict)
    memory: float = 0.0
    """The bytes that it is expected to need, if it has no placement."""


class Room(Record):
    """The machines that take nodes without a placement."""

    cores: int
    free: Sequence[float]
    """Each one's bytes that no other job is expected to need."""
    cores_each: float
    memory_each: float
    """What one more machine would bring."""


def own_labels(labels: Mapping[str, str]) -> dict[str, str]:
    """Without those that Ray gives every machine."""
    return {key: value for key, value in labels.items() if not key.startswith("ray.io/")}


class JobContext(Record):
    job_id: str
    notify: Callable[[str, str, Sequence[str]], None]
    """Tell the user something: a kind such as `waiting`, a message, the nodes concerned."""
    poll: Callable[[], None]
    """Call this several times a second during any wait. It raises to abandon the wait."""
    audited: bool = False
    """Whether the hosts need to hear of the job's end, to log it."""
    spread: int = 1
    """The least number of machines for the nodes without a placement, if so many can be had."""


class Hosts(Protocol):
    """The running `dfal_workers.site.host.Host` objects of one job, by position."""

    free_running: bool
    """Whether hosts have a `Wire`, and so can run on their own clocks."""
    dialled: bool
    """Whether some are at sites that dial out, which alone can mask their sums."""

    def call(self, host: int, *args: object, returns: int = 1) -> list[Handle]:
        """Queue a message and its inputs for `Host.handle`. Calls to one host run in order.

        An argument that is a handle arrives as its value, straight from the host that made it.
        With `returns` above one, the host gives a sequence of that length, and each item gets
        its own handle. A call need not begin before the next `start` or `get`.
        """

    def share(self, value: object) -> Handle:
        """A handle for a value that many calls will take."""

    def start(self, handle: Handle) -> None:
        """Begin all queued calls, and have this value sent to the driver for a later `get`."""

    def get(self, handle: Handle) -> Any:
        """Begin all queued calls, and wait. Raises `HostLostError`, or what the host raised."""

    def observe(self, progress: Progress) -> None:
        """Show the job's progress wherever the back end is monitored."""

    def close(self) -> None:
        """Release the hosts, busy or not. Never raises; may be called twice."""


class Backend(Protocol):
    def capacity(self) -> int:
        """How many hosts one job can usefully run at once."""

    def room(self, job: JobContext, more: int = 0) -> Room:
        """First starts one such machine if there is none, and `more`, as far as it can."""

    def sites(self) -> list[Mapping[str, str]]:
        """A placement for one machine of each kind that a spec's placement can tell apart."""

    def open(self, requests: Sequence[HostRequest], job: JobContext) -> Hosts:
        """Start one empty host per request, or raise `PlacementError`."""
