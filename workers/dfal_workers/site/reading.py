"""Handlers that open the nodes' data."""

import hashlib
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from dfal_workers import data
from dfal_workers.arrays import Array
from dfal_workers.data import Survey
from dfal_workers.data.design.shard import Shard
from dfal_workers.data.formats.files import list_each
from dfal_workers.data.storage.base import POLICY_FILE
from dfal_workers.errors import MessageError, option
from dfal_workers.marks import require
from dfal_workers.methods.neighbourhood import Neighbourhood
from dfal_workers.methods.team import Threads
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.own_code import loss_with
from dfal_workers.protocol import reading as protocol
from dfal_workers.protocol.base import Done
from dfal_workers.replies import merged
from dfal_workers.site import description
from dfal_workers.site.phases import Agreed, HostState, LoadedNode, Opened, Summarised
from dfal_workers.site.policy.admission import check_request, policy_over
from dfal_workers.site.policy.approval import states_of
from dfal_workers.site.policy.gate import open_for
from dfal_workers.site.policy.guard import Guard
from dfal_workers.site.policy.request import brings_rows
from dfal_workers.site.policy.review import listed_tables
from dfal_workers.site.policy.rules import policy_in_force, refusal
from dfal_workers.sums.summaries import NodeSummary


def load_code(host: HostState, asked: protocol.LoadCode) -> Done:
    host.load(asked.code)
    return Done()


def list_tables(host: HostState, asked: protocol.ListTables) -> protocol.TableList:
    root = host.surroundings.data_root or asked.base
    if (policy := policy_in_force(root)) is None:
        return protocol.TableList({}, {})
    return protocol.TableList({0: policy.limits()}, {0: listed_tables(policy, root)})


def tell_decisions(host: HostState, asked: protocol.AskDecisions) -> protocol.Decisions:
    root = host.surroundings.data_root or asked.base
    if (policy := policy_in_force(root)) is None:
        return protocol.Decisions({})
    return protocol.Decisions({0: states_of(policy, Path(root, policy.audit), asked.requests)})


def list_files(host: HostState, asked: protocol.ListFiles) -> protocol.FileLists:
    if guard := _post_guard(host, asked.job, asked.sources):
        for source in asked.sources:
            check_request(guard.policy, source)
    root = host.surroundings.data_root
    return protocol.FileLists(list_each(asked.sources, root))


def list_parts(host: HostState, asked: protocol.ListParts) -> protocol.PartNames:
    if guard := _post_guard(host, asked.job, [asked.source]):
        check_request(guard.policy, asked.source)
    return protocol.PartNames({0: data.part_names(asked.source, host.surroundings.data_root)})


def open_sites(host: HostState, asked: protocol.OpenSites) -> protocol.Verdicts:
    losses = [loss_with(host.code, loss) for loss in asked.losses]
    plan = asked.job.plan
    if plan.kind == "describe":
        _check_no_model(asked.sources)
    else:
        _check_targets(asked.sources, losses)
    if guard := _post_guard(host, asked.job, asked.sources):
        admitted, verdicts = guard.open(asked.sources, asked.losses, bool(host.code))
    else:
        admitted = open_for(plan, asked.sources, host.surroundings.data_root)
        verdicts = protocol.Verdicts()
    if not admitted:
        return verdicts
    graph = Neighbourhood(asked.graph)
    if summaries := [each.site for each in admitted if isinstance(each.site, NodeSummary)]:
        host.enter(Summarised(graph, summaries, plan.by))
        return verdicts
    sites = [each.site for each in admitted if isinstance(each.site, data.Site)]
    folds = [each.folds for each in admitted]
    of_rows = [loss for loss, one in zip(losses, asked.sources, strict=True) if not one.is_empty]
    host.enter(Opened(graph, sites, losses, asked.delays, folds, of_rows))
    return verdicts


def _check_no_model(sources: list[data.Source]) -> None:
    for place, source in enumerate(sources):
        name = f"sources[{place}]"
        options = source.options
        require(not source.is_empty, name, "must have rows to describe")
        has_model = options.formula is not None or options.roles.keys() - {"split.by"}
        require(not has_model, f"{name}.options", "must name no model in a description")


def _check_targets(sources: list[data.Source], losses: list[ShardLoss]) -> None:
    """A loss takes for granted that the target was read for it. Some use it as an index."""
    per_class = any(loss.target.per_class for loss in losses)
    for place, (source, loss) in enumerate(zip(sources, losses, strict=True)):
        name = f"sources[{place}]"
        target = loss.target
        require(source.target_kind == target.name, f"{name}.target_kind", "must be its loss's")
        if source.is_empty:
            continue
        require(target.per_class == per_class, "losses", "must have the same outputs")
        given = source.options.roles
        for key in target.required():
            require(key in given, f"{name}.options.{key}", "is needed by the loss")
        for key in target.refused(loss.name):
            require(key not in given, f"{name}.options.{key}", "does not go with the loss")


def require_losses_take(losses: list[ShardLoss], use: str) -> None:
    for loss in losses:
        if use in loss.target.refused(loss.name):
            raise MessageError(f"the loss '{loss.name}' takes no {use}")


def _post_guard(
    host: HostState, job: protocol.JobRequest, sources: list[data.Source]
) -> Guard | None:
    """Any rows that an earlier guard admitted go with it."""
    host.reset()
    root = host.surroundings.data_root
    if (policy := policy_over(sources, root)) is not None:
        host.guard = Guard(policy, root, job, sources, host.surroundings.dry_run)
    if host.surroundings.identity is not None:
        _require_own_tables(host.guard, sources)
    return host.guard


def _require_own_tables(guard: Guard | None, sources: list[data.Source]) -> None:
    """A site that dials out parses no file from outside, and opens none without a policy."""
    for source in sources:
        with source.named_in_errors():
            if guard is None:
                raise refusal(POLICY_FILE, "the site has none, so nothing is allowed")
            if brings_rows(source):
                advice = f"leave that node's {option('placement')} out"
                raise refusal("tables", f"the site reads only its own tables; {advice}")


def describe(host: HostState, asked: protocol.Describe) -> Survey:
    if (summarised := host.find(Summarised)) is not None:
        return merged(map(description.survey, summarised.nodes))
    sites = host.at(Opened).sites
    survey = merged(site.survey() for site in sites)
    # A form can name a workbook's sheet, which is no business of a job.
    return replace(survey, form=sites[0].form) if host.surroundings.dry_run else survey


def sum_polynomials(host: HostState, asked: protocol.SumPolynomials) -> protocol.PolynomialSums:
    sites = host.at(Opened).sites
    return merged(
        protocol.PolynomialSums(site.polynomial_sums(asked.recurrences)) for site in sites
    )


def encode(host: HostState, asked: protocol.Encode) -> protocol.ShardSizes:
    opened = host.at(Opened)
    schema = asked.schema
    per_class = any(loss.target.per_class for loss in opened.losses)
    if per_class or any(loss.target.labelled for loss in opened.losses_of_rows):
        require(schema.classes, "schema.classes", "must name the target's classes")
    if asked.own_intercepts:
        require_losses_take(opened.losses_of_rows, "per-site intercepts")
    host.leave(0)  # The sites hand their rows over once, even if that fails.
    shards = []
    for site, loss in zip(opened.sites, opened.losses, strict=False):
        shard = site.shard(schema)
        if shard.offsets is not None and loss.of_residual:
            shard = replace(shard, y=shard.y - shard.offsets, offsets=None, taken_off=shard.offsets)
        shards.append(shard)
    nodes, threads = loaded_nodes(host, opened, shards, asked.own_intercepts)
    outputs = len(schema.classes or ()) if per_class else 1
    strata = [loss.target.strata(schema, has_intercept=True) for loss in opened.losses]
    most_strata = max((each.total for each in strata if each), default=1)
    host.enter(Agreed(opened.graph, nodes, threads, outputs, most_strata, len(schema.folds)))
    return merged(map(_sizes, nodes))


def _sizes(node: LoadedNode) -> protocol.ShardSizes:
    shard = node.shard
    own_baseline = node.loss.target.own_baseline
    fractional = own_baseline and bool((shard.weights % 1).any())
    events = int(node.classes().sum()) if own_baseline else 0
    sizes = protocol.ShardSizes(
        len(shard.y), int(shard.X.size), fractional_weights=fractional, events=events
    )
    if node.own_intercept and node.as_site(shard.weights).receding.any():
        return replace(sizes, receding={node.number: True})
    if node.own_intercept or (own_baseline and shard.weights @ node.classes() > 0):
        return replace(sizes, varying=shard.varying_columns())
    return sizes


def loaded_nodes(
    host: HostState, opened: Opened, shards: list[Shard], own_intercepts: bool
) -> tuple[list[LoadedNode], Threads]:
    parts = opened.graph.members, shards, opened.losses, opened.delays, opened.fixed_folds
    nodes = list(map(LoadedNode, *parts, repeat(own_intercepts)))
    threads = Threads(host.surroundings.threads, [shard.X.size for shard in shards])
    return nodes, threads


def fingerprint(node: LoadedNode, asked: protocol.Fingerprint) -> protocol.Fingerprints:
    matrix: Any = node.shard.X
    if asked.marked:
        matrix = _with_constants(matrix, 1.0 * np.equal(asked.marked, node.number))
    dense = isinstance(matrix, np.ndarray)
    digest = hashlib.sha256()
    parts = [matrix] if dense else [matrix.data, matrix.indices, matrix.indptr]
    optional = [part for part in (node.shard.offsets, node.shard.folds) if part is not None]
    for part in (*parts, node.shard.y, node.shard.weights, *optional):
        digest.update(np.ascontiguousarray(part).ravel().data)
    return protocol.Fingerprints({node.number: digest.hexdigest()})


def _with_constants(matrix: Any, values: Array) -> Any:
    if isinstance(matrix, np.ndarray):
        return np.hstack((matrix, np.tile(values, (len(matrix), 1))))
    from scipy.sparse import csr_array, hstack

    added = csr_array(np.ones((matrix.shape[0], 1))) @ csr_array(values[None])
    return hstack((matrix, added), format="csr")
