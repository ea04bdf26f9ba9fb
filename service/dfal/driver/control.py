"""What the caller of a run provides: files, limits, listeners and stop requests."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfal.inputs import Files, ProblemLimits
from dfal_workers.arrays import Array
from dfal_workers.records import Record

CHECKPOINT_FORMAT = 3
"""Format 1 counted a path's finished fits, as they came in order, and format 2 marks each. Since
format 3, a node's own intercept is no entry of the model."""


class SuspendedError(Exception):
    """The run stopped on request, after handing over its last checkpoint."""


@dataclass(frozen=True)
class Checkpoint:
    """Enough to go on from. Nothing in it is as long as a node's rows."""

    facts: dict[str, Any]
    """Plain JSON values."""
    arrays: dict[str, Array]


class NetworkState(NamedTuple):
    """What a checkpoint holds of one fit, with a row for each node."""

    estimates: Array
    prices: Array
    """They sum to zero, together with any sealed ones."""
    sealed_prices: list[bytes]
    """Empty, unless the sites are a group. Only its own site can open one."""

    @classmethod
    def agreed_on(cls, model: Array, nodes: int) -> "NetworkState":
        """For a method that has no prices."""
        estimates = np.tile(model, (nodes, 1))
        return cls(estimates, np.zeros_like(estimates), [])


class RunControl(Record):
    job_id: str = field(default_factory=lambda: f"local-{secrets.token_hex(4)}")
    """By this a site tells a new job from another attempt."""
    submitter: str | None = None
    """Who asked for the job, for the sites' audit logs."""
    checking: bool = False
    """Whether the sites are only asked what they would say to the job."""
    waits_for_approval: bool = True
    """If not, a job that needs an owner's approval raises `ApprovalNeededError`."""
    files: Files = field(default_factory=Files)
    limits: ProblemLimits = field(default_factory=ProblemLimits)
    on_event: Callable[[str, dict[str, Any]], None] = lambda name, payload: None
    """Receives `network`, `progress` and `notice` events, as in `dfal.events`."""
    should_cancel: Callable[[], bool] = lambda: False
    """When true, the run soon returns a result with the status `cancelled`."""
    should_suspend: Callable[[], bool] = lambda: False
    """When true, the run soon takes a checkpoint if it can, and raises `SuspendedError`."""
    on_checkpoint: Callable[[Checkpoint], None] | None = None
    checkpoint_seconds: float = 10.0
    resume: Checkpoint | None = None
    max_recoveries: int = 10
    """Rollbacks in a row, with no checkpoint between them, before the run fails."""
