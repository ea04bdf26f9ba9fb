"""Handlers for the test of proportional hazards."""

import numpy as np

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.design.ranks import risk_set_sizes
from dfal_workers.errors import MessageError
from dfal_workers.model.losses.cox import Cox
from dfal_workers.protocol import hazards as protocol
from dfal_workers.site.phases import LoadedNode, PosedPart
from dfal_workers.site.policy.hazards import has_outlying_times
from dfal_workers.site.policy.steepness import Evaluation
from dfal_workers.sums.expansion import LocalExpansion


def sum_event_times(node: LoadedNode, asked: protocol.SumEventTimes) -> protocol.EventTimeSums:
    times, weights = _events(node)
    if _withholds_times(node):
        return protocol.EventTimeSums(np.inf, np.inf)
    return protocol.EventTimeSums(float(weights.sum()), float(weights @ times))


def sum_trends(part: PosedPart, asked: protocol.SumTrends) -> protocol.TrendSums:
    node = part.node
    shard = node.shard
    count = len(asked.entries)
    scores = np.zeros((2, count))
    information = np.zeros((3, count, count))
    if shard.follow_up is None:
        return protocol.TrendSums(scores, information)
    with np.errstate(all="ignore"):
        at = part.loss.expansion(asked.at)
        smooth = at.smooth
        if not np.array_equal(smooth.weights > 0, shard.weights > 0):
            raise MessageError("needs all the rows of each node by themselves")
        if _withholds(node, at):
            return protocol.TrendSums(scores + np.inf, information + np.inf)
        assert isinstance(smooth.loss, Cox)
        g = (shard.follow_up.times - asked.mean_time) / asked.mean_time
        columns = smooth.scale[asked.entries, None] * smooth.centred_columns(asked.entries)
        # In the user's weights, as the statistic grows with them.
        sums = smooth.loss.trend_sums(at.t, shard.y, shard.weights, columns, g * _compared(node))
    return protocol.TrendSums(*sums)


def _compared(node: LoadedNode) -> Mask:
    """The rows that leave while another is at risk. Any other's time adds nothing to the test."""
    return np.asarray(risk_set_sizes(node.shard.y, node.shard.weights > 0) > 1)


def _events(node: LoadedNode) -> tuple[Array, Array]:
    """The times and weights of those that count."""
    shard = node.shard
    if shard.follow_up is None:
        return np.zeros(0), np.zeros(0)
    rows = shard.follow_up.events & (shard.weights > 0) & _compared(node)
    return shard.follow_up.times[rows], shard.weights[rows]


def _withholds_times(node: LoadedNode) -> bool:
    return node.watch is not None and has_outlying_times(*_events(node), node.watch.min_count)


def _withholds(node: LoadedNode, at: LocalExpansion) -> bool:
    if node.watch is None:
        return False
    node.watch.count_request(1)
    evaluation = Evaluation(at.smooth.loss, at.t, at.smooth.y, at.weights)
    return node.watch.withholds(evaluation) or _withholds_times(node)
