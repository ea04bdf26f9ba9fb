"""Rounds: what nodes are told to do, and what they send to their neighbours."""

from collections.abc import Sequence
from dataclasses import field

from dfal_workers.arrays import Array, Indices
from dfal_workers.records import Record


class GraphPart(Record):
    """A host's nodes and their edges. Rows are the own nodes, then neighbours at other hosts."""

    own: int
    members: list[int]
    """The node behind each row."""
    starts: Indices
    neighbours: Indices
    weights: Array
    listeners: dict[int, list[int]]
    """For each adjacent host, the own rows that have a neighbour there."""


class Bundle(Record):
    """Everything that one host's nodes send to another host's in one round."""

    nodes: list[int]
    channels: tuple[int, ...]
    values: Array


class Post(Record):
    """A bundle from a free-running neighbour, outside any round."""

    run: int
    bundle: Bundle


class Order(Record):
    """One thing for a method to do."""

    sends: tuple[int, ...] = field(default=(), kw_only=True)
    """The channels that each acting node then sends to its neighbours."""
    nodes: tuple[int, ...] | None = field(default=None, kw_only=True)
    """Who acts, if not everyone."""


class Rounds(Record):
    """Gives one bundle for each adjacent host, from the last order."""

    orders: Sequence[Order]


class SetPenalty(Order):
    rho: float
    quiet: float = 0.0
    """A free-running node rests while its squared residual per degree is below this."""


class SetStep(Order):
    step: float
    mixing: float


class Update(Order):
    """Take a local step."""


class AcceleratedUpdate(Update):
    """The driver promises Ω ⪯ diag(flat + per_degree·degree)."""

    rho: float
    momentum: float
    flat: float
    per_degree: float


class CoordinateUpdate(Update):
    rho: float
    node_count: int
    times: list[float]
    """The schedule's t for each acting node."""


class Absorb(Order):
    """Take in what the neighbours have just sent."""


class Announce(Order):
    """Nothing but send."""


class CloseSubproblem(Order):
    pass


class RaisePrices(Order):
    rho: float
    channel: int = 0


class EndAttempt(Order):
    """Go back to the start of the subproblem, and `keep` this attempt if it is the best so far."""

    keep: bool
