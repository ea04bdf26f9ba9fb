"""The rules for a model that a job brings, whose predictions sort the site's rows."""

from collections import Counter
from typing import TypeVar

import numpy as np

from dfal_workers.marks import Held
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.setup import Objective
from dfal_workers.protocol.validation import (
    MOST_COUNTS,
    CountPredictions,
    ScoreEachSite,
    StratifyByRisk,
)
from dfal_workers.site.phases import LoadedNode
from dfal_workers.site.policy.counts import check_numbers
from dfal_workers.site.policy.guard import Guard
from dfal_workers.site.policy.remedies import LEAVE_NODE_OUT
from dfal_workers.site.policy.watch import evaluation_of

M = TypeVar("M")


def need_validation(guard: Guard, asked: M, held: Held) -> M:
    if guard.accepted and guard.job.plan.kind != "validate":
        guard.refuse("request", "the job did not declare a model that it brings")
    return guard.allow(asked, held)


def need_comparison(guard: Guard, asked: ScoreEachSite, held: Held) -> ScoreEachSite:
    if guard.accepted and guard.policy.group is not None and not guard.job.plan.compare_sites:
        guard.refuse("request", "the job did not declare a comparison of the sites")
    return need_validation(guard, asked, held)


def need_times(guard: Guard, asked: StratifyByRisk, held: Held) -> StratifyByRisk:
    if guard.accepted and not 0 < asked.times <= len(guard.job.plan.times):
        guard.refuse("request", "the job did not declare risks at so many times")
    return need_validation(guard, asked, held)


def limit_requests(guard: Guard | None, requests: Counter[type]) -> None:
    """Outcomes leave for one choice of groups only. Finding it takes a few counts."""
    if guard is None or not guard.accepted:
        return
    for kind, count in requests.items():
        if count > (MOST_COUNTS if kind is CountPredictions else 1):
            guard.refuse("models", "the job has asked about its model's predictions too often")


def check_predictions(node: LoadedNode) -> None:
    """The node's features are the linear predictors. They are held to the rules of any column."""
    if node.watch is None or node.fixed_folds is None:
        return
    node.watch.count_request(1)
    t = node.shard.X[node.shard.weights > 0]
    names = ["linear predictor"] * t.shape[1]
    with node.fixed_folds.source.named_in_errors():
        check_numbers(node.fixed_folds.policy, t, names, lambda _: LEAVE_NODE_OUT)
    if node.loss.target.per_class:
        return  # Only its scores leave, and those are watched themselves.
    cost = node.cost(Objective(None, ModelLayout.plain(1, intercept=True), 1.0))
    at = evaluation_of(cost, np.array([1.0, 0.0]))
    squared_errors = []
    if node.loss.link == "log" and node.loss.separable:
        with np.errstate(over="ignore"):
            squared_errors.append((node.loss.inverse_link(at.t) - at.y) ** 2)
    if node.watch.withholds(at, squared_errors):
        node.watch.refuse_as_too_steep()
