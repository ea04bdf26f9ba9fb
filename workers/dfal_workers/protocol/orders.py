"""Rounds: what nodes are told to do, and what they send to their neighbours."""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Annotated

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.marks import (
    MOST_NODES,
    Axes,
    Distinct,
    Divisor,
    Held,
    Node,
    NotEmpty,
    Vector,
    Within,
    require,
    require_shape,
)
from dfal_workers.records import Record

Channel = Annotated[int, Within(0, "channels")]
Run = Annotated[int, Within(0, 2**63)]
"""The number of a free run."""


class GraphPart(Record):
    """A host's nodes and their edges. Rows are the own nodes, then neighbours at other hosts."""

    own: int
    members: Annotated[list[Node], Distinct()]
    """The node behind each row."""
    starts: Indices
    neighbours: Annotated[Indices, Axes(None)]
    weights: Annotated[Vector, Within(0, np.inf)]
    listeners: dict[Node, Annotated[list[int], Distinct()]]
    """For each adjacent host, the own rows that have a neighbour there."""
    hosts: list[Node]
    """Of the members that are not own."""

    def check_fields(self, held: Held) -> None:
        rows = len(self.members)
        edges = len(self.neighbours)
        require(1 <= self.own <= rows, "own", "must count some of the members")
        require_shape(self.starts, "starts", self.own + 1)
        ascends = (self.starts[1:] >= self.starts[:-1]).all()
        spans = self.starts[0] == 0 and self.starts[-1] == edges
        require(ascends and spans, "starts", "must ascend from 0 to the number of neighbours")
        are_rows = ((self.neighbours >= 0) & (self.neighbours < rows)).all()
        require(are_rows, "neighbours", "must be rows of members")
        require_shape(self.weights, "weights", edges)
        listening = (row for own in self.listeners.values() for row in own)
        require(all(0 <= row < self.own for row in listening), "listeners", "must be own rows")
        placed = len(self.hosts) == rows - self.own and set(self.hosts) <= self.listeners.keys()
        require(placed, "hosts", "must be an adjacent one for each neighbour")


class Bundle(Record):
    """Everything that one host's nodes send to another host's in one round."""

    nodes: list[int]
    channels: tuple[int, ...]
    values: Array

    def check_fit(self, held: Held) -> None:
        """Only once the host means to take it in, as a late one may belong to an earlier fit."""
        require(not held.packet_bytes, "values", "must come as packets, on poor links")
        adjacent = all(node in held.neighbours for node in self.nodes)
        require(self.nodes and adjacent, "nodes", "must be neighbours at other hosts")
        known = all(0 <= channel < held.channels for channel in self.channels)
        require(self.channels and known, "channels", f"must be some of {held.channels} channels")
        require_shape(self.values, "values", len(self.channels), len(self.nodes), held.size)


class LinkQuality(Record):
    drop: Annotated[float, Within(0, 1)]
    """The chance that a message is lost."""
    bits: Annotated[int, Within(2, 33)] | None
    """For each entry. None sends a model as it is."""
    seed: Annotated[int, Within(0, 2**63)]

    def packet_bytes(self, size: int) -> int:
        return 8 * size if self.bits is None else 8 + math.ceil(size * self.bits / 8)


class Packets(Record):
    """A bundle on poor links, where each edge carries a message of its own."""

    senders: list[int]
    receivers: list[int]
    payloads: bytes

    def check_fit(self, held: Held) -> None:
        count = len(self.senders)
        require(len(self.receivers) == count, "receivers", "must have one for each sender")
        pairs = zip(self.senders, self.receivers, strict=True)
        on_links = all(pair in held.incoming and pair[0] in held.neighbours for pair in pairs)
        require(count and on_links, "senders", "must be at the far end of poor links")
        whole = len(self.payloads) == count * held.packet_bytes
        require(whole, "payloads", f"must be {held.packet_bytes} bytes for each sender")


Mail = Bundle | Packets


class Sealed(Record):
    """A bundle between two sites of a group, which only the one that it is for can read."""

    sender: int
    """A host."""
    number: int
    content: bytes


class Post(Record):
    """A bundle from a free-running neighbour, outside any round."""

    run: Run
    bundle: Bundle


class Order(Record):
    """One thing for a method to do."""

    sends: Annotated[tuple[Channel, ...], Distinct()] = field(default=(), kw_only=True)
    """The channels that each acting node then sends to its neighbours."""
    nodes: tuple[Node, ...] | None = field(default=None, kw_only=True)
    """Who acts, if not everyone."""


class Rounds(Record):
    """Gives one bundle for each adjacent host, from the last order."""

    orders: Annotated[Sequence[Order], NotEmpty()]


class SetPenalty(Order):
    rho: Divisor
    quiet: float | None = None
    """A free-running node rests while its squared residual per degree is below this.

    With None, it rests while that residual is below its own consensus residual.
    """
    per_degree: Divisor = 1.0
    """Under `afal-rbcd`, a step has σ_i = ρ·per_degree·d_i."""


class SetStep(Order):
    step: float
    mixing: float


class Update(Order):
    """Take a local step."""


class AcceleratedUpdate(Update):
    """The driver promises Ω ⪯ diag(flat + per_degree·degree)."""

    rho: Divisor
    momentum: float
    flat: float
    per_degree: float


class CoordinateUpdate(Update):
    rho: Divisor
    node_count: Annotated[int, Within(1, MOST_NODES)]
    times: list[Annotated[float, Within(1 / MOST_NODES, 2**53)]]
    """The schedule's t for each acting node."""

    def check_fields(self, held: Held) -> None:
        require(len(self.times) == len(self.nodes or ()), "times", "must have one for each node")


class Absorb(Order):
    """Take in what the neighbours have just sent."""


class Announce(Order):
    """Nothing but send."""


class AwaitSteps(Order):
    """Each free-running node finishes one more step."""


class CloseSubproblem(Order):
    """Copy each node's model to channel 1."""


class RaisePrices(Order):
    rho: float
    channel: Channel = 0


class EndAttempt(Order):
    """Go back to the start of the subproblem, and `keep` this attempt if it is the best so far."""

    keep: bool
    extrapolation: float
    """The attempt has ended at z + extrapolation·u."""
