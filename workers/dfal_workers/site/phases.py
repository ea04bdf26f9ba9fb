"""What a host holds in each phase of a job. Entering a phase ends those that built on the last."""

import threading
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar, dataclass_transform

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data import Site
from dfal_workers.data.design.shard import Shard
from dfal_workers.errors import MessageError
from dfal_workers.marks import Held
from dfal_workers.methods.base import MethodNodes
from dfal_workers.methods.coupled import Candidate, Owner
from dfal_workers.methods.neighbourhood import Neighbourhood
from dfal_workers.methods.team import Team, Threads
from dfal_workers.model.contracts import Loss, Penalty
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.own_code import Code
from dfal_workers.protocol.orders import Mail
from dfal_workers.protocol.setup import Fold, Objective
from dfal_workers.site.free_run import FreeRun
from dfal_workers.site.policy.folds import FixedFolds
from dfal_workers.site.policy.guard import Guard
from dfal_workers.site.policy.watch import ModelWatch, WatchedSteps
from dfal_workers.sums.class_cost import ClassCost
from dfal_workers.sums.loss_sums import LocalLoss
from dfal_workers.sums.profiled import ProfiledCost
from dfal_workers.sums.quartiles import SearchIntervals
from dfal_workers.sums.site_intercepts import SiteRows
from dfal_workers.sums.smooth import SmoothCost
from dfal_workers.sums.summaries import NodeSummary
from dfal_workers.sums.tabulation import NodeTable
from dfal_workers.wire import Surroundings

if TYPE_CHECKING:  # Few hosts need cryptography.
    from dfal_workers.masking.keys import KeyExchange
    from dfal_workers.masking.membership import Membership

P = TypeVar("P", bound="Phase")


@dataclass_transform()
class Phase:
    depth: ClassVar[int]

    def __init_subclass__(cls) -> None:
        dataclass(cls)

    def extend(self, held: Held) -> Held:
        """With what this phase lets a message refer to."""
        return held

    def close(self) -> None:
        """Stop any threads."""


class OpenedSites(Phase):
    """For a model or for a description."""

    depth = 0
    graph: Neighbourhood

    def extend(self, held: Held) -> Held:
        return _with_graph(held, self.graph)


class Opened(OpenedSites):
    sites: list[Site]
    losses: list[ShardLoss]
    delays: list[float]
    fixed_folds: list[FixedFolds | None]
    losses_of_rows: list[ShardLoss]
    """Without those of nodes that name no data, which may be of any kind."""


class Summarised(OpenedSites):
    """The rows are sorted columns and counts, to which no model can be fitted."""

    nodes: list[NodeSummary]
    by: str | None


class Tabulated(Phase):
    depth = 1
    tables: list[NodeTable]
    intervals: SearchIntervals


def _with_graph(held: Held, graph: Neighbourhood) -> Held:
    nodes = frozenset(graph.members[: graph.own])
    return replace(held, nodes=nodes, neighbours=frozenset(graph.members[graph.own :]))


class LoadedNode(NamedTuple):
    number: int
    shard: Shard
    loss: ShardLoss
    delay: float
    fixed_folds: FixedFolds | None
    own_intercept: bool
    watch: ModelWatch | None = None
    """If its rows are a table under a policy."""

    def watched(self) -> "LoadedNode":
        folds = self.fixed_folds
        return (
            self if folds is None else self._replace(watch=ModelWatch(folds.policy, folds.source))
        )

    def watch_steps(self, cost: SmoothCost) -> None:
        if self.watch is not None:
            cost.steepness = WatchedSteps(self.watch, cost)

    def fold_of_rows(self, fold: Fold) -> Indices:
        """The fold that leaves each row out."""
        rows = len(self.shard.y)
        if fold.count is None:
            if self.fixed_folds is not None:
                self.fixed_folds.check_whole_sites()
            return np.full(rows, self.number)
        if self.fixed_folds is not None:
            return self.fixed_folds.of_rows(fold.count)
        if self.shard.folds is not None:
            return self.shard.folds
        if fold.stratified:
            # Dealt in turn, one class after another.
            random = np.random.default_rng([fold.seed or 0, self.number])
            places = np.arange(rows) if fold.seed is None else random.permutation(rows)
            turns = np.lexsort((places, self.classes())).argsort()
            return np.asarray((turns + random.integers(fold.count)) % fold.count)
        if fold.seed is None:
            sizes = rows // fold.count + (np.arange(fold.count) < rows % fold.count)
            return np.repeat(np.arange(fold.count), sizes)
        # A random first fold, so that tiny sites do not all land in fold 0.
        random = np.random.default_rng([fold.seed, self.number])
        return np.asarray((random.permutation(rows) + random.integers(fold.count)) % fold.count)

    def classes(self) -> Indices:
        """Each row's stratum, from 0."""
        return self.loss.target.stratum_of(self.shard.y)

    def cost(self, objective: Objective) -> SmoothCost:
        weights = objective.weight_factor * self.training_weights([objective.fold])[0]
        return cost_of([self], self.shard, weights, objective.layout)

    def local_loss(self, cost: SmoothCost) -> LocalLoss:
        return LocalLoss(cost, {self.number: len(self.shard.y)})

    def as_site(self, weights: Array, target_mean: float = 0.0) -> SiteRows:
        return SiteRows(self.loss, self.shard.y - target_mean, weights, [len(weights)])

    def training_weights(self, folds: Sequence[Fold | None]) -> Array:
        """A row for each of these folds, which are of one cross-validation. None keeps all rows."""
        cut = next(filter(None, folds), None)
        if cut is None:
            return np.tile(self.shard.weights, (len(folds), 1))
        left_out = np.array([[-1 if fold is None else fold.index] for fold in folds])
        return np.asarray(self.shard.weights * (self.fold_of_rows(cut) != left_out))


def cost_of(
    nodes: Sequence[LoadedNode], shard: Shard, weights: Array, layout: ModelLayout
) -> SmoothCost:
    """The shard holds the rows of these nodes, which have the same loss."""
    loss = nodes[0].loss
    if nodes[0].own_intercept:
        sizes = {node.number: len(node.shard.y) for node in nodes}
        return ProfiledCost(shard, weights, loss, layout, sizes)
    return (ClassCost if loss.target.per_class else SmoothCost)(shard, weights, loss, layout)


class Loaded(Phase):
    """The rows are numbers now, and their tables are gone."""

    depth = 0
    graph: Neighbourhood
    nodes: list[LoadedNode]
    threads: Threads

    def __post_init__(self) -> None:
        self.nodes = [node.watched() for node in self.nodes]

    def extend(self, held: Held) -> Held:
        widths = {node.number: node.shard.X.shape[1] for node in self.nodes}
        ranks = any(node.loss.target.own_baseline and len(node.shard.y) for node in self.nodes)
        held = _with_graph(held, self.graph)
        return replace(held, widths=widths, features=max(widths.values()), ranks=ranks)

    def close(self) -> None:
        self.threads.close()


class Agreed(Loaded):
    """In the columns that all nodes share."""

    outputs: int
    strata: int
    given_folds: int

    def extend(self, held: Held) -> Held:
        held = super().extend(held)
        return replace(held, outputs=self.outputs, strata=self.strata, given_folds=self.given_folds)


class Applied(Agreed):
    """A node's only features are a stored model's linear predictors."""

    shifts: dict[int, Array]
    requests: Counter[type]
    """How often each operation has come."""


class Apart(Loaded):
    """Each node in columns of its own, for a coupled problem."""


class PosedPart(NamedTuple):
    loss: LocalLoss
    node: LoadedNode
    """The first of those whose rows it sums. One that is watched is the only one."""


class Posed(Phase):
    """The nodes' losses, on the rows and in the coordinates of one fit."""

    depth = 1
    losses: list[LocalLoss]
    threads: Threads

    def __post_init__(self) -> None:
        self.slot_sizes: dict[int, int] = {}
        """The number of entries of each Hessian that the losses keep for products."""
        self.withheld_slots: dict[int, set[int]] = defaultdict(set)
        """By node, the slots whose Hessians are too steep to multiply by."""


class Prepared(Posed):
    """With the nodes' local steps too."""

    team: Team


class Running(Phase):
    depth = 2
    method: MethodNodes
    last_on_path: tuple[Array, Array] | None = None
    free_run: FreeRun | None = None
    has_updated: bool = False

    def extend(self, held: Held) -> Held:
        graph = self.method.graph
        held = replace(held, incoming=graph.incoming, packet_bytes=graph.packet_bytes)
        return replace(held, channels=self.method.channels)

    def close(self) -> None:
        if self.free_run is not None:
            self.free_run.stop()
            self.free_run = None


class Coupled(Phase):
    depth = 1
    owners: list[Owner]

    def extend(self, held: Held) -> Held:
        return replace(held, couplings=len(self.owners[0].block))


class Proposed(Phase):
    depth = 2
    candidates: list[Candidate]


class HostState:
    def __init__(self, surroundings: Surroundings) -> None:
        self.surroundings = surroundings
        self.lock = threading.Condition()
        self.code: Code = {}
        self.guard: Guard | None = None
        """Where the site has a policy."""
        self.key_exchange: KeyExchange | None = None
        self.membership: Membership | None = None
        """Where that policy names a group, once the keys are agreed."""
        self.held = Held()
        self._phases: list[Phase] = []

    def find(self, kind: type[P]) -> P | None:
        for phase in self._phases:
            if isinstance(phase, kind):
                return phase
        return None

    def at(self, kind: type[P]) -> P:
        if (phase := self.find(kind)) is None:
            raise MessageError(f"needs the phase {kind.__name__}")
        return phase

    def posed_parts(self) -> list[PosedPart]:
        nodes = {node.number: node for node in self.at(Loaded).nodes}
        return [PosedPart(loss, nodes[loss.first_node]) for loss in self.at(Posed).losses]

    def enter(self, phase: Phase) -> None:
        self.leave(phase.depth)
        self._phases.append(phase)
        self.held = phase.extend(self.held)

    def leave(self, depth: int) -> None:
        while len(self._phases) > depth:
            self._phases.pop().close()
        losses = {slot for slot, own in self.code.items() if isinstance(own, Loss)}
        penalties = {slot for slot, own in self.code.items() if isinstance(own, Penalty)}
        self.held = Held(loss_slots=losses, penalty_slots=penalties)
        for phase in self._phases:
            self.held = phase.extend(self.held)

    def load(self, code: Code) -> None:
        """It comes before any rows."""
        self.code = code
        self.leave(0)

    def reset(self) -> None:
        self.leave(0)
        if self.guard is not None:
            self.guard.close()
        self.guard = None
        self.key_exchange = None
        self.membership = None

    def note_sent(self, bundle: Mail | None) -> None:
        if self.guard is not None and bundle is not None:
            self.guard.count(bundle)

    def play_slow(self, nodes: Sequence[int] | None) -> None:
        """Wait as long as the slowest of these nodes, or of all, is told to take."""
        if (wire := self.surroundings.wire) is not None:
            acting = [n for n in self.at(Loaded).nodes if nodes is None or n.number in nodes]
            if delay := max((node.delay for node in acting), default=0.0):
                wire.pause(delay)
