"""What a host may ask of the process that runs it."""

from typing import TYPE_CHECKING, Protocol

from dfal_workers.records import Record

if TYPE_CHECKING:
    from dfal_workers.identity import Identity


class Wire(Protocol):
    """The clock and the direct links between hosts. Only the Ray back end has one."""

    def post(self, host: int, *message: object) -> None:
        """Have another host handle a message, without waiting. Safe from any thread."""

    def pause(self, seconds: float) -> None:
        """Sleep, to play a slow node."""


class Surroundings(Record):
    """The one argument that a back end gives a new `Host`."""

    threads: int = 1
    wire: Wire | None = None
    data_root: str | None = None
    """This machine's own data root. If set, every path is confined to it."""
    dry_run: bool = False
    """Whether it serves `dfal check`, whose user has the files. No message can set this."""
    identity: "Identity | None" = None
    """That of a site that dials out. Such a site serves nothing without a policy."""
