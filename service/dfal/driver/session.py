"""What outlives one attempt at a job: the clock, counters, events, stop requests, checkpoints."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

from dfal.backends.protocol import JobContext, OutOfMemoryError
from dfal.driver.control import CHECKPOINT_FORMAT, Checkpoint, RunControl, SuspendedError
from dfal.driver.network import Counters, Network
from dfal.driver.older_checkpoints import has_intercept_entries, without_intercept_entries
from dfal.driver.problem.shape import Shape
from dfal.driver.proof.verdict import Verdict
from dfal.events import Notice, Progress
from dfal.result import Status
from dfal.spec import Spec
from dfal_workers.arrays import Array
from dfal_workers.data.names import some
from dfal_workers.errors import DataChangedError
from dfal_workers.protocol.reading import Fingerprint

_GRACE_SECONDS = 3.0
"""How long a stop request waits for the end of a round, so that it keeps that round's work."""
_PROGRESS_SECONDS = 0.2
"""Nobody reads progress that comes faster."""


class AbandonedError(Exception):
    """The run ends here with this status, and reports what it has found so far."""

    def __init__(self, status: Status) -> None:
        self.status: Status = status


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


class Session:
    def __init__(self, spec: Spec, control: RunControl) -> None:
        self.spec = spec
        self.control = control
        self.checkpoint = control.resume
        facts = {} if control.resume is None else control.resume.facts
        if facts.get("format", CHECKPOINT_FORMAT) > CHECKPOINT_FORMAT:
            raise RuntimeError("this checkpoint was written by a later release of dfal")
        self.counters = Counters(**facts.get("counters", {}))
        self.job = JobContext(control.job_id, self.notify, self._poll, spec.names_tables)
        self.stage: str | None = None
        self.solving = False
        """While true, a stop request first gets a moment to end at a round's boundary."""
        self.recoveries = 0
        self.newton_rounds = 0
        self.handed_over = 0
        """Fits that the method `newton` left to the nodes' rounds."""
        self.needs_newton = False
        """Once one weight of a path has, its neighbours will too."""
        self._started: float = time.monotonic() - facts.get("seconds", 0.0)
        self._stopped_at: float | None = None
        self._saved_at = self._shown_at = time.monotonic()
        self._asked_at: float | None = None
        self._short_on: set[int] = set()
        """The numbers of machines on which the job has run out of memory."""
        self._latest: Verdict | None = None
        self._latest_round = 0
        self._fraction: float | None = None
        self._first_reached: tuple[float, float] | None = None
        self._fingerprints: dict[str, str] | None = facts.get("fingerprints")

    @property
    def seconds(self) -> float:
        return (self._stopped_at or time.monotonic()) - self._started

    @contextmanager
    def clock_stopped(self) -> Iterator[None]:
        """An owner's time does not count towards the job's limit."""
        self._stopped_at = time.monotonic()
        try:
            yield
        finally:
            self._started += time.monotonic() - self._stopped_at
            self._stopped_at = None

    def reach(self, fraction: float) -> None:
        """Note how much of a path is done."""
        self._first_reached = self._first_reached or (self.seconds, fraction)
        self._fraction = fraction

    def _seconds_left(self) -> float | None:
        """At the pace since this run's first fit."""
        if self._first_reached is None or self._fraction is None:
            return None
        seconds = self.seconds - self._first_reached[0]
        gained = self._fraction - self._first_reached[1]
        return seconds * (1 - self._fraction) / gained if gained > 0 else None

    def notify(self, kind: str, message: str, nodes: Sequence[str] = ()) -> None:
        notice = Notice(kind=kind, message=message, nodes=list(nodes))
        self.control.on_event("notice", notice.model_dump())

    def spread_wider(self, loss: OutOfMemoryError) -> None:
        """Ask for twice the machines. Fail if the last such request gained none."""
        if loss.machines in self._short_on:
            advice = (
                "the job cannot be spread wider. Give the hosts more memory, or allow more "
                "hosts and cut the data into more nodes, with 'solver.actors: auto'"
                if loss.machines
                else "a node with a placement cannot move. Give its host more memory"
            )
            raise OutOfMemoryError(f"{loss} again, and {advice}", loss.nodes) from loss
        self._short_on.add(loss.machines)
        self.job = replace(self.job, spread=max(2 * loss.machines, self.job.spread))

    def stop_status(self) -> Status | None:
        if self.control.should_cancel():
            return "cancelled"
        limit = self.spec.solver.time_limit
        return "time_limit" if limit is not None and self.seconds > limit else None

    def interrupted(self) -> bool:
        return self.stop_status() is not None or self.control.should_suspend()

    def suspend_if_asked(self) -> None:
        if self.control.should_suspend():
            raise SuspendedError

    def _poll(self) -> None:
        status = self.stop_status()
        if status is None and not self.control.should_suspend():
            return
        self._asked_at = self._asked_at or time.monotonic()
        if self.solving and time.monotonic() < self._asked_at + _GRACE_SECONDS:
            return
        raise SuspendedError if status is None else AbandonedError(status)

    def show(self, network: Network, verdict: Verdict | None, violation: float, now: bool) -> None:
        if verdict is not self._latest:
            self._latest = verdict
            self._latest_round = self.counters.rounds
        if not now and time.monotonic() < self._shown_at + _PROGRESS_SECONDS:
            return
        self._shown_at = time.monotonic()
        progress = Progress(
            round=self.counters.rounds,
            outer_iteration=self.counters.outer_iterations,
            objective=None if verdict is None else finite(verdict.objective),
            gap=None if verdict is None else finite(verdict.gap),
            consensus_violation=finite(violation),
            messages=self.counters.messages,
            bytes=self.counters.bytes,
            sums=self.counters.sums,
            seconds=self.seconds,
            stage=self.stage,
            fraction=self._fraction,
            seconds_left=self._seconds_left(),
            checked_round=None if verdict is None else self._latest_round,
        )
        network.hosts.observe(progress)
        self.control.on_event("progress", progress.model_dump())

    def checkpoint_is_due(self, network: Network) -> bool:
        # Hosts in this process cannot be lost, so only a listener makes one worth taking.
        useful = self.control.on_checkpoint is not None or network.hosts.free_running
        waited = time.monotonic() - self._saved_at >= self.control.checkpoint_seconds
        return self.control.should_suspend() or (useful and waited)

    def save(self, network: Network, facts: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Take a checkpoint. Raises `SuspendedError` afterwards if that was asked for."""
        self._fingerprints = self._fingerprints or _fingerprints(network, [])
        common = {"format": CHECKPOINT_FORMAT, "counters": asdict(self.counters)}
        common |= {"seconds": self.seconds, "fingerprints": self._fingerprints}
        self.checkpoint = Checkpoint(common | facts, arrays)
        self.recoveries = 0
        if self.control.on_checkpoint is not None:
            self.control.on_checkpoint(self.checkpoint)
        self._saved_at = time.monotonic()
        self.suspend_if_asked()

    def verify_data(self, network: Network, shape: Shape) -> None:
        """Refuse rows that are not the checkpoint's, and bring that up to date."""
        if self.checkpoint is None or (before := self._fingerprints) is None:
            return
        older = has_intercept_entries(self.checkpoint, shape)
        now = _fingerprints(network, list(shape.sites or ())[1:] if older else [])
        changed = [name for name in now | before if now.get(name) != before.get(name)]
        if changed:
            raise DataChangedError(
                f"the data of node {some(changed)} changed since the last checkpoint; "
                "submit the job again to fit the new data"
            )
        if older:
            self._fingerprints = _fingerprints(network, [])
            self.checkpoint = without_intercept_entries(self.checkpoint, shape)


def _fingerprints(network: Network, marked: list[int]) -> dict[str, str]:
    each = network.total(Fingerprint(marked)).digests
    return {network.graph.names[node]: digest for node, digest in each.items()}
