"""The handler that gives a node's cumulative baseline hazard. No event time leaves."""

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.linear import linear_predictor
from dfal_workers.marks import require
from dfal_workers.protocol.baseline import Baselines, EstimateBaseline, SiteBaseline
from dfal_workers.site.phases import LoadedNode
from dfal_workers.site.policy.baseline import withheld_times
from dfal_workers.site.policy.steepness import Evaluation
from dfal_workers.sums.baseline_hazard import log_cumulative_hazard


def estimate_baseline(node: LoadedNode, asked: EstimateBaseline) -> Baselines:
    shard = node.shard
    kept = np.flatnonzero(shard.weights > 0)
    if not len(kept):
        return Baselines({})
    require(shard.follow_up is not None, "times", "need a target that is a time")
    assert shard.follow_up is not None
    of_rows = shard.follow_up.strata
    of_kept = np.zeros_like(kept) if of_rows is None else of_rows[kept]
    strata, sizes = np.unique(of_kept, return_counts=True)
    members = np.split(kept[np.argsort(of_kept, kind="stable")], sizes.cumsum()[:-1])
    with np.errstate(all="ignore"):
        t = linear_predictor(shard.X, asked.coefficients, -asked.centre)
        if shard.offsets is not None:
            t += shard.offsets
        if _is_too_steep(node, t):
            log_hazards = np.full((len(strata), len(asked.times)), np.inf)
        else:
            log_hazards = np.array([_of_stratum(node, rows, t, asked.times) for rows in members])
    return Baselines({node.number: SiteBaseline(strata, log_hazards)})


def _is_too_steep(node: LoadedNode, t: Array) -> bool:
    if node.watch is None:
        return False
    node.watch.count_request(1)
    return node.watch.withholds(Evaluation(node.loss, t, node.shard.y, node.shard.weights))


def _of_stratum(node: LoadedNode, rows: Indices, t: Array, times: Array) -> Array:
    whole = node.shard.follow_up
    assert whole is not None
    entries = None if whole.entries is None else whole.entries[rows]
    follow_up = FollowUp(whole.times[rows], whole.events[rows], entries)
    weights = node.shard.weights[rows]
    log_hazards = log_cumulative_hazard(follow_up, weights, t[rows], times)
    if node.watch is not None:
        withheld = withheld_times(follow_up, weights, t[rows], times, node.watch.min_count)
        log_hazards[withheld] = np.inf
    return log_hazards
