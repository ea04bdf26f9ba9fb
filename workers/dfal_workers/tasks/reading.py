"""Opening the nodes' data and agreeing on its columns."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dfal_workers import data
from dfal_workers.data import Schema, Source, Survey
from dfal_workers.functions.contracts import Loss
from dfal_workers.host import Host
from dfal_workers.neighbourhood import Neighbourhood
from dfal_workers.node import Node
from dfal_workers.tally import Tally
from dfal_workers.team import Team


@dataclass(frozen=True)
class NodeBrief:
    source: Source
    loss: Loss
    delay: float


def part_names(host: Host, source: Source) -> list[str]:
    return data.part_names(source, host.surroundings.data_root)


def open_sites(host: Host, graph: Neighbourhood, briefs: Sequence[NodeBrief]) -> Tally:
    # Kernels want arrays of their own, not the read-only ones that Ray delivers.
    graph = replace(
        graph,
        starts=graph.starts.copy(),
        neighbours=graph.neighbours.copy(),
        weights=graph.weights.copy(),
    )
    sites = data.open_sites([brief.source for brief in briefs], host.surroundings.data_root)
    nodes = [Node(graph.members[i], brief.loss, brief.delay) for i, brief in enumerate(briefs)]
    for node, site in zip(nodes, sites, strict=True):
        node.site = site
    host.team = Team(nodes, graph, host.surroundings.threads)
    return Tally()


def survey(host: Host) -> Survey:
    return reduce(Survey.merge, (node.site.survey() for node in host.team.nodes))


def build_shards(host: Host, schema: Schema) -> Tally:
    for node in host.team.nodes:
        node.shard = node.site.shard(schema)
        del node.site
    host.team.use_threads_if_worthwhile()
    shards = [node.shard for node in host.team.nodes]
    rows, entries = sum(len(s.y) for s in shards), sum(int(s.X.size) for s in shards)
    return Tally({"rows": rows, "entries": entries})


def fingerprints(host: Host) -> Tally:
    """A hash of each node's numbers, to notice data that changes under a checkpoint."""

    def fingerprint(node: Node) -> tuple[int, str]:
        matrix, digest = node.shard.X, hashlib.sha256()
        dense = isinstance(matrix, np.ndarray)
        parts = [matrix] if dense else [matrix.data, matrix.indices, matrix.indptr]  # type: ignore[union-attr]
        for part in (*parts, node.shard.y, node.shard.weights):
            digest.update(np.ascontiguousarray(part).ravel().data)
        return node.index, digest.hexdigest()

    return Tally(each=dict(host.team.each(fingerprint)))
