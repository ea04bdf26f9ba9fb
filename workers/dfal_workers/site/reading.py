"""Handlers that open the nodes' data."""

import hashlib

import numpy as np

from dfal_workers import data
from dfal_workers.data.shard import Shard
from dfal_workers.methods.neighbourhood import Neighbourhood
from dfal_workers.model.own_code import loss_with
from dfal_workers.protocol.base import Done, merged
from dfal_workers.protocol.reading import (
    Describe,
    Description,
    Encode,
    Fingerprint,
    Fingerprints,
    ListParts,
    LoadCode,
    OpenSites,
    PartNames,
    ShardSizes,
)
from dfal_workers.site.phases import HostState, Loaded, LoadedNode, Opened
from dfal_workers.threads import Threads


def load_code(host: HostState, operation: LoadCode) -> Done:
    host.code = operation.code
    return Done()


def list_parts(host: HostState, operation: ListParts) -> PartNames:
    return PartNames({0: data.part_names(operation.source, host.surroundings.data_root)})


def open_sites(host: HostState, operation: OpenSites) -> Done:
    briefs = dict(zip(operation.graph.members, operation.briefs, strict=False))
    sources = [brief.source for brief in operation.briefs]
    sites = dict(zip(briefs, data.open_sites(sources, host.surroundings.data_root), strict=True))
    settings = {i: (loss_with(host.code, brief.loss), brief.delay) for i, brief in briefs.items()}
    host.enter(Opened(Neighbourhood(operation.graph), sites, settings))
    return Done()


def describe(host: HostState, operation: Describe) -> Description:
    return merged(Description(site.survey()) for site in host.at(Opened).sites.values())


def encode(host: HostState, operation: Encode) -> ShardSizes:
    shards = [site.shard(operation.schema) for site in host.at(Opened).sites.values()]
    load_shards(host, shards)
    return merged(ShardSizes(len(shard.y), int(shard.X.size)) for shard in shards)


def load_shards(host: HostState, shards: list[Shard]) -> None:
    opened = host.at(Opened)
    pairs = zip(opened.sites, shards, strict=True)
    nodes = [LoadedNode(i, shard, *opened.losses_and_delays[i]) for i, shard in pairs]
    threads = Threads(host.surroundings.threads, [shard.X.size for shard in shards])
    host.enter(Loaded(opened.graph, nodes, threads))


def fingerprint(host: HostState, operation: Fingerprint) -> Fingerprints:
    def digest_of(node: LoadedNode) -> Fingerprints:
        matrix, digest = node.shard.X, hashlib.sha256()
        dense = isinstance(matrix, np.ndarray)
        parts = [matrix] if dense else [matrix.data, matrix.indices, matrix.indptr]  # type: ignore[union-attr]
        for part in (*parts, node.shard.y, node.shard.weights):
            digest.update(np.ascontiguousarray(part).ravel().data)
        return Fingerprints({node.number: digest.hexdigest()})

    return host.total(digest_of, host.at(Loaded).nodes)
