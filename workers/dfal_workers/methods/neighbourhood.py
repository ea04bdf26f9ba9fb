"""Sums over the edges at a host's nodes, and the bundles that cross them."""

import math
from collections.abc import Mapping

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.compiling import kernel
from dfal_workers.protocol.orders import Bundle, GraphPart, Mail, Order


class Neighbourhood:
    """A view has one row for each own node, then one for each neighbour at another host."""

    incoming: Mapping[tuple[int, int], int] = {}
    """On poor links, the edge for each sender and receiver."""
    packet_bytes = 0

    def __init__(self, part: GraphPart) -> None:
        self.part = part
        self.own = part.own
        self.members = part.members
        self.listeners = part.listeners
        # Kernels want arrays of their own, not the read-only ones that Ray delivers.
        self.starts = part.starts.copy()
        self.neighbours = part.neighbours.copy()
        self.weights = part.weights.copy()
        self.row_of = {node: row for row, node in enumerate(self.members)}
        self.owners = np.repeat(np.arange(self.own), np.diff(self.starts))
        """The own row of each edge."""
        degrees = np.bincount(self.owners, self.weights, self.own)
        # A lone node is treated as its own neighbour.
        self.degrees: Array = np.where(degrees > 0, degrees, 1.0)

    def view_of(self, models: Array) -> Array:
        """From one model for each member."""
        return models.copy()

    def disagreement(self, view: Array) -> Array:
        """(Ωx)_i = Σ_j weight·(x_i − x_j) over the neighbours j, for each own node i."""
        out = np.zeros((self.own, view.shape[1]))
        _laplacian(self.starts, self.neighbours, self.weights, view, 0, out)
        return out

    def priced_disagreement(self, view: Array, in_step: bool) -> Array:
        """The same for a step of the prices, which must sum to zero over the network."""
        return self.disagreement(view)

    def disagreement_at(self, view: Array, i: int) -> Array:
        """(Ωx)_i for one own node."""
        out = np.zeros(view.shape[1])
        _laplacian(self.starts, self.neighbours, self.weights, view, i, out[None])
        return out

    def edge_products(self, a: Array, b: Array) -> float:
        """Σ weight·(a_i − a_j)·(b_i − b_j), over the own nodes i and their neighbours j."""
        return _edge_products(self.starts, self.neighbours, self.weights, a, b)

    def widest_gap(self, view: Array) -> float:
        """The largest ‖x_i − x_j‖ over edges."""
        return _widest_gap(self.starts, self.neighbours, view)

    def send(self, view: Array, order: Order) -> dict[int, Mail | None]:
        """For each adjacent host. Own nodes share the view, so they have it already."""
        mail: dict[int, Mail | None] = dict.fromkeys(self.listeners)
        if not order.sends:
            return mail
        acting = None if order.nodes is None else set(order.nodes)
        by_rows: dict[tuple[int, ...], Bundle] = {}
        for host, listening in self.listeners.items():
            rows = tuple(r for r in listening if acting is None or self.members[r] in acting)
            if rows and rows not in by_rows:
                values = view.take(rows, axis=1).take(order.sends, axis=0)
                by_rows[rows] = Bundle([self.members[r] for r in rows], order.sends, values)
            mail[host] = by_rows.get(rows)
        return mail

    def receive(self, view: Array, mail: Mail) -> None:
        assert isinstance(mail, Bundle)
        rows = [self.row_of[node] for node in mail.nodes]
        for channel, values in zip(mail.channels, mail.values, strict=True):
            view[channel, rows] = values


@kernel
def _laplacian(
    starts: Indices, neighbours: Indices, weights: Array, view: Array, first: int, out: Array
) -> None:
    for row in range(len(out)):
        i = first + row
        for edge in range(starts[i], starts[i + 1]):
            j = neighbours[edge]
            weight = weights[edge]
            for entry in range(view.shape[1]):
                out[row, entry] += weight * (view[i, entry] - view[j, entry])


@kernel
def _edge_products(
    starts: Indices, neighbours: Indices, weights: Array, a: Array, b: Array
) -> float:
    total = 0.0
    for i in range(len(starts) - 1):
        for edge in range(starts[i], starts[i + 1]):
            j = neighbours[edge]
            weight = weights[edge]
            for entry in range(a.shape[1]):
                total += weight * (a[i, entry] - a[j, entry]) * (b[i, entry] - b[j, entry])
    return total


@kernel
def _widest_gap(starts: Indices, neighbours: Indices, view: Array) -> float:
    widest = 0.0
    for i in range(len(starts) - 1):
        for j in neighbours[starts[i] : starts[i + 1]]:
            squares = 0.0
            for entry in range(view.shape[1]):
                squares += (view[i, entry] - view[j, entry]) ** 2
            widest = max(widest, squares)
    return math.sqrt(widest)
