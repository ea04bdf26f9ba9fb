"""Handlers that open the nodes' data."""

import hashlib

import numpy as np

from dfal_workers import data
from dfal_workers.data import Survey
from dfal_workers.data.shard import Shard
from dfal_workers.methods.neighbourhood import Neighbourhood
from dfal_workers.methods.team import Threads
from dfal_workers.model.own_code import loss_with
from dfal_workers.protocol import reading as protocol
from dfal_workers.protocol.base import Done, merged
from dfal_workers.site.phases import HostState, Loaded, LoadedNode, Opened


def load_code(host: HostState, asked: protocol.LoadCode) -> Done:
    host.code = asked.code
    return Done()


def list_parts(host: HostState, asked: protocol.ListParts) -> protocol.PartNames:
    return protocol.PartNames({0: data.part_names(asked.source, host.surroundings.data_root)})


def open_sites(host: HostState, asked: protocol.OpenSites) -> Done:
    sites = data.open_sites(asked.sources, host.surroundings.data_root)
    losses = [loss_with(host.code, loss) for loss in asked.losses]
    host.enter(Opened(Neighbourhood(asked.graph), sites, losses, asked.delays))
    return Done()


def describe(host: HostState, asked: protocol.Describe) -> Survey:
    return merged(site.survey() for site in host.at(Opened).sites)


def encode(host: HostState, asked: protocol.Encode) -> protocol.ShardSizes:
    shards = [site.shard(asked.schema) for site in host.at(Opened).sites]
    load_shards(host, shards)
    return merged(protocol.ShardSizes(len(shard.y), int(shard.X.size)) for shard in shards)


def load_shards(host: HostState, shards: list[Shard]) -> None:
    opened = host.at(Opened)
    nodes = list(map(LoadedNode, opened.graph.members, shards, opened.losses, opened.delays))
    threads = Threads(host.surroundings.threads, [shard.X.size for shard in shards])
    host.enter(Loaded(opened.graph, nodes, threads))


def fingerprint(node: LoadedNode, asked: protocol.Fingerprint) -> protocol.Fingerprints:
    matrix, digest = node.shard.X, hashlib.sha256()
    dense = isinstance(matrix, np.ndarray)
    parts = [matrix] if dense else [matrix.data, matrix.indices, matrix.indptr]  # type: ignore[union-attr]
    for part in (*parts, node.shard.y, node.shard.weights):
        digest.update(np.ascontiguousarray(part).ravel().data)
    return protocol.Fingerprints({node.number: digest.hexdigest()})
