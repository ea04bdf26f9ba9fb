"""Handlers for a Cox model with one baseline hazard for all sites."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.marks import require
from dfal_workers.model.losses.poisson import Poisson
from dfal_workers.protocol import shared_baseline as protocol
from dfal_workers.protocol.loss import Margins
from dfal_workers.protocol.statistics import Influence
from dfal_workers.replies import R, merged
from dfal_workers.site.loss import largest_margins
from dfal_workers.site.phases import HostState, Loaded, LoadedNode, Phase, Posed
from dfal_workers.site.policy.steepness import Evaluation
from dfal_workers.sums.risk_membership import RiskMembership
from dfal_workers.sums.shared_risks import RowRisks

Sums = TypeVar("Sums", protocol.RiskSums, protocol.SlopeSums, Influence)


class PlacedNode(NamedTuple):
    node: LoadedNode
    sets: RiskMembership


class Placed(Phase):
    """The rows in the risk sets of the last request. It only saves placing them again."""

    depth = 2
    grid: protocol.RiskGrid
    nodes: list[PlacedNode]


def over_placed_nodes(handler: Callable[[PlacedNode, Any], R]) -> Callable[[HostState, Any], R]:
    """For handlers that answer for one node. The host adds their replies up."""

    def answer(host: HostState, asked: Any) -> R:
        def of_node(placed: PlacedNode) -> R:
            # A wild step may overflow. The driver sees that in the sums, and steps back.
            with np.errstate(all="ignore"):
                return handler(placed, asked)

        return merged(host.at(Loaded).threads.map(of_node, _placed_on(host, asked.grid)))

    return answer


def _placed_on(host: HostState, grid: protocol.RiskGrid) -> list[PlacedNode]:
    placed = host.find(Placed)
    if placed is None or not _is_same(grid, placed.grid):
        placed = Placed(grid, [_place(node, grid) for node in host.at(Loaded).nodes])
        if host.find(Posed) is None:  # An earlier `Placed` is then at that depth.
            host.leave(Posed.depth)
        host.enter(placed)
    return placed.nodes


def _is_same(first: protocol.RiskGrid, second: protocol.RiskGrid) -> bool:
    return all(map(np.array_equal, vars(first).values(), vars(second).values()))


def _place(node: LoadedNode, grid: protocol.RiskGrid) -> PlacedNode:
    follow_up = node.shard.follow_up or FollowUp(np.zeros(0), np.zeros(0, np.bool_))
    has_times = len(follow_up.times) == len(node.shard.y) and not node.own_intercept
    require(has_times, "grid", "needs a target that is a time")
    fits = follow_up.strata is None or (follow_up.strata < grid.strata).all()
    require(fits, "grid.strata", "must count every stratum")
    return PlacedNode(node, RiskMembership(grid, follow_up))


def sum_risks(placed: PlacedNode, asked: protocol.SumRisks) -> protocol.RiskSums:
    _count(placed.node, len(asked.queries))
    parts = []
    for query in asked.queries:
        rows = _risks(placed, asked.grid, query)
        sums = rows.risk_sums()
        if _is_too_steep(placed, rows):
            sums = _withheld(sums, "event_predictions", "moved", "moments")
        parts.append(sums)
    return _one_after_another(parts, moments=-1)


def sum_slopes(placed: PlacedNode, asked: protocol.SumSlopes) -> protocol.SlopeSums:
    _count(placed.node, len(asked.queries))
    parts = []
    for query in asked.queries:
        rows = _risks(placed, asked.grid, query.at)
        sums = rows.slope_sums(query)
        parts.append(_withheld(sums, *vars(sums)) if _is_too_steep(placed, rows) else sums)
    return _one_after_another(parts)


def sum_score_residuals(placed: PlacedNode, asked: protocol.SumScoreResiduals) -> Influence:
    _count(placed.node, 1)
    rows = _risks(placed, asked.grid, asked.query.at)
    scores = rows.score_residuals(asked.query, asked.event_means)
    if asked.by_site:
        scores = scores.sum(axis=0, keepdims=True)
    count = int(np.count_nonzero(placed.node.shard.weights))
    sums = Influence(count, min(count, 1), 0.0, 0.0, 0.0, scores.T @ scores, {})
    if _is_too_steep(placed, rows):
        return replace(_withheld(sums, "score_squares"), squared_residuals=np.inf)
    return sums


def measure_risk_margins(placed: PlacedNode, asked: protocol.MeasureRiskMargins) -> Margins:
    rows = _risks(placed, asked.grid, asked.query)
    return largest_margins(rows.margins(asked.event_changes), placed.node.watch)


def _risks(placed: PlacedNode, grid: protocol.RiskGrid, query: protocol.RiskQuery) -> RowRisks:
    return RowRisks(placed.node.cost(query.objective), placed.sets, query, grid.origin)


def _count(node: LoadedNode, models: int) -> None:
    if node.watch is not None:
        node.watch.count_request(models)


def _is_too_steep(placed: PlacedNode, rows: RowRisks) -> bool:
    if (watch := placed.node.watch) is None:
        return False
    smooth = rows.smooth
    kept = smooth.weights > 0
    at = Evaluation(smooth.loss, rows.t, smooth.y, smooth.weights)
    if kept.any() and not placed.node.classes()[kept].any():
        # Without events, the site's own loss is flat. Its rows still weigh by their risks.
        at = Evaluation(Poisson(), rows.t - rows.t[kept].max(), np.ones(len(kept)), smooth.weights)
    return watch.withholds(at)


def _withheld(sums: Sums, *names: str) -> Sums:
    infinite: dict[str, Any] = {name: np.full_like(getattr(sums, name), np.inf) for name in names}
    return replace(sums, **infinite)


def _one_after_another(parts: list[Sums], **axes: int) -> Sums:
    """Each field is joined along its first axis, unless another is given."""
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axes.get(name, 0))
        for name in vars(parts[0])
    }
    return type(parts[0])(**fields)
