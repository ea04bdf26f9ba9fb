"""What a host holds in each phase of a job. Entering a phase ends those that built on the last."""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

from dfal_workers.arrays import Array
from dfal_workers.data import Site
from dfal_workers.data.shard import Shard
from dfal_workers.methods.base import Method
from dfal_workers.methods.coupled import Candidate, Owner
from dfal_workers.methods.neighbourhood import Neighbourhood
from dfal_workers.methods.team import Team
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.own_code import Code
from dfal_workers.protocol.base import R, merged
from dfal_workers.protocol.certificate import Point
from dfal_workers.protocol.setup import Objective
from dfal_workers.site.free_run import FreeRun
from dfal_workers.steps.expansion import LocalExpansion
from dfal_workers.threads import Threads
from dfal_workers.wire import Surroundings

P = TypeVar("P", bound="Phase")
N = TypeVar("N")


class Phase:
    depth: ClassVar[int]

    def close(self) -> None:
        """Stop any threads."""


@dataclass
class Opened(Phase):
    depth = 0
    graph: Neighbourhood
    sites: dict[int, Site]
    losses_and_delays: dict[int, tuple[ShardLoss, float]]


class LoadedNode(NamedTuple):
    number: int
    shard: Shard
    loss: ShardLoss
    delay: float


@dataclass
class Loaded(Phase):
    """The rows are numbers now, and their tables are gone."""

    depth = 0
    graph: Neighbourhood
    nodes: list[LoadedNode]
    threads: Threads

    def close(self) -> None:
        self.threads.close()


@dataclass
class Prepared(Phase):
    """For one fit of a shared model."""

    depth = 1
    objective: Objective
    team: Team
    expanded: tuple[Point, list[LocalExpansion]] | None = None


@dataclass
class Running(Phase):
    depth = 2
    method: Method
    last_on_path: tuple[Array, Array] | None = None
    free_run: FreeRun | None = None

    def close(self) -> None:
        if self.free_run is not None:
            self.free_run.stop()
            self.free_run = None


@dataclass
class Coupled(Phase):
    depth = 1
    owners: list[Owner]


@dataclass
class Proposed(Phase):
    depth = 2
    candidates: list[Candidate]


class HostState:
    def __init__(self, surroundings: Surroundings) -> None:
        self.surroundings, self.lock = surroundings, threading.Condition()
        self.code: Code = {}
        self._phases: list[Phase] = []

    def find(self, kind: type[P]) -> P | None:
        return next((phase for phase in self._phases if isinstance(phase, kind)), None)

    def at(self, kind: type[P]) -> P:
        if (phase := self.find(kind)) is None:
            raise RuntimeError(f"that message needs the phase {kind.__name__}")
        return phase

    def enter(self, phase: Phase) -> None:
        self.leave(phase.depth)
        self._phases.append(phase)

    def leave(self, depth: int) -> None:
        while len(self._phases) > depth:
            self._phases.pop().close()

    def total(self, work: Callable[[N], R], nodes: Iterable[N]) -> R:
        return merged(self.at(Loaded).threads.map(work, nodes))

    def play_slow(self, nodes: Sequence[int] | None) -> None:
        """Wait as long as the slowest of these nodes, or of all, is told to take."""
        if (wire := self.surroundings.wire) is not None:
            acting = [n for n in self.at(Loaded).nodes if nodes is None or n.number in nodes]
            if delay := max((node.delay for node in acting), default=0.0):
                wire.pause(delay)
