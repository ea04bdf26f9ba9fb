"""Links that lose messages, or carry only a few bits an entry.

Each direction of an edge then has a past of its own. A sender learns whether its message arrived,
as from an acknowledgement, so both ends know the value that the receiver holds.
"""

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.methods.neighbourhood import Neighbourhood
from dfal_workers.methods.quantising import Octets, dequantise, quantise
from dfal_workers.protocol.orders import GraphPart, LinkQuality, Mail, Order, Packets


class PoorLinks(Neighbourhood):
    """A view has a row for each own node, and then two for each of their edges.

    `heard` holds what the node has of that neighbour, and `told` what the neighbour has of it.
    """

    def __init__(self, part: GraphPart, quality: LinkQuality, scales: Array) -> None:
        """Entries are multiplied by `scales` before rounding, so that their units do not matter."""
        super().__init__(part)
        edges = len(part.neighbours)
        members = np.array(part.members)
        self._quality = quality
        self._scales = scales
        self._far_rows = self.neighbours
        self._near_nodes = members[self.owners]
        self._far_nodes = members[self._far_rows]
        self._far_hosts = np.array([-1] * self.own + part.hosts)[self._far_rows]
        self._draws = [np.random.default_rng([quality.seed, node]) for node in members[: self.own]]
        self.neighbours = self.own + np.arange(edges)
        self.heard = slice(self.own, self.own + edges)
        self.told = slice(self.own + edges, None)
        self.arrived = np.zeros(edges, dtype=bool)
        self.acknowledged = np.zeros(edges, dtype=bool)
        """Both are of the latest exchange, by edge."""
        self.packet_bytes = quality.packet_bytes(len(scales))
        ends = zip(self._far_nodes.tolist(), self._near_nodes.tolist(), strict=True)
        self.incoming = {pair: edge for edge, pair in enumerate(ends)}

    def view_of(self, models: Array) -> Array:
        return models[np.concatenate((np.arange(self.own), self._far_rows, self.owners))]

    def priced_disagreement(self, view: Array, in_step: bool) -> Array:
        """Σ_j weight·(told − heard). Both ends take the same two values, so these sum to zero.

        If all nodes have just sent, an edge counts by half for each message that got through.
        """
        differences = view[self.told] - view[self.heard]
        if in_step:
            differences *= (0.5 * self.arrived + 0.5 * self.acknowledged)[:, None]
        return self.summed(differences)

    def summed(self, by_edge: Array) -> Array:
        """For each own node, the weighted sum over its edges."""
        sums = np.zeros((self.own, by_edge.shape[1]))
        np.add.at(sums, self.owners, self.weights[:, None] * by_edge)
        return sums

    def send(self, view: Array, order: Order) -> dict[int, Mail | None]:
        """Only the models travel, which are channel 0."""
        mail: dict[int, Mail | None] = dict.fromkeys(self.listeners)
        if not order.sends:
            return mail
        self.arrived[:] = False
        self.acknowledged[:] = False
        for row, node in enumerate(self.members[: self.own]):
            if order.nodes is None or node in order.nodes:
                outcomes = self.acknowledged[self.starts[row] : self.starts[row + 1]]
                outcomes[:] = self._draws[row].random(len(outcomes)) >= self._quality.drop
        edges = np.flatnonzero(self.acknowledged)
        if not len(edges):
            return mail

        told = view[0, self.told]
        payloads = self._encode(view[0, self.owners[edges]], told[edges])
        told[edges] = self._decode(payloads, told[edges])
        hosts = self._far_hosts[edges]
        for host in np.unique(hosts).tolist():
            packets = self._packets(edges[hosts == host], payloads[hosts == host])
            if host < 0:
                self.receive(view, packets)
            else:
                mail[host] = packets
        return mail

    def receive(self, view: Array, mail: Mail) -> None:
        assert isinstance(mail, Packets)
        edges = [self.incoming[pair] for pair in zip(mail.senders, mail.receivers, strict=True)]
        payloads = np.frombuffer(mail.payloads, np.uint8).reshape(len(edges), -1)
        heard = view[0, self.heard]
        heard[edges] = self._decode(payloads, heard[edges])
        self.arrived[edges] = True

    def _packets(self, edges: Indices, payloads: Octets) -> Packets:
        senders = self._near_nodes[edges].tolist()
        return Packets(senders, self._far_nodes[edges].tolist(), payloads.tobytes())

    def _encode(self, models: Array, held: Array) -> Octets:
        """In few bits, the change since what the receivers hold. Its error goes in the next one."""
        if (bits := self._quality.bits) is None:
            return models.astype("<f8").view(np.uint8)
        return quantise(self._scales * (models - held), bits)

    def _decode(self, payloads: Octets, held: Array) -> Array:
        if (bits := self._quality.bits) is None:
            return payloads.view("<f8")
        return held + dequantise(payloads, bits, len(self._scales)) / self._scales
