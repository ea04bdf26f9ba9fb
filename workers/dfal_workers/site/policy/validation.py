"""The rules for a model that a job brings, whose predictions sort the site's rows."""

from collections import Counter

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.protocol.validation import (
    MOST_COUNTS,
    CountPredictions,
)
from dfal_workers.site.policy.counts import check_numbers
from dfal_workers.site.policy.folds import FixedFolds
from dfal_workers.site.policy.guard import Guard
from dfal_workers.site.policy.remedies import LEAVE_NODE_OUT
from dfal_workers.site.policy.watch import ModelWatch, evaluation_of
from dfal_workers.sums.smooth import SmoothCost


def limit_requests(guard: Guard | None, requests: Counter[type]) -> None:
    """Outcomes leave for one choice of groups only. Finding it takes a few counts."""
    if guard is None or not guard.accepted:
        return
    for kind, count in requests.items():
        if count > (MOST_COUNTS if kind is CountPredictions else 1):
            guard.refuse("models", "the job has asked about its model's predictions too often")


def check_predictions(t: Array, folds: FixedFolds) -> None:
    """The linear predictors are held to the rules of any column."""
    names = ["linear predictor"] * t.shape[1]
    with folds.source.named_in_errors():
        check_numbers(folds.policy, t, names, lambda _: LEAVE_NODE_OUT)


def check_steepness(cost: SmoothCost, watch: ModelWatch) -> None:
    """The one feature of `cost` is the linear predictor."""
    loss = cost.loss
    at = evaluation_of(cost, np.array([1.0, 0.0]))
    squared_errors = []
    if loss.link == "log" and loss.separable:
        with np.errstate(over="ignore"):
            squared_errors.append((loss.inverse_link(at.t) - at.y) ** 2)
    if watch.withholds(at, squared_errors):
        watch.refuse_as_too_steep()
