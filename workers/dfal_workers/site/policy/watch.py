"""Looks at each model at which one job evaluates one table's rows."""

import copy
import math
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.source import Source
from dfal_workers.errors import option
from dfal_workers.site.policy.rules import Policy, refusal
from dfal_workers.site.policy.steepness import Evaluation, is_too_steep
from dfal_workers.sums.smooth import SmoothCost, SteepnessCheck

MOST_MODELS_IN_A_REQUEST = 2048
"""A path asks about at most 1024 at once, and a site cuts at most 1000 folds."""
MOST_MODELS_IN_A_JOB = 1_000_000
"""A fit on a path takes about five, so this allows 1000 folds of 200 weights."""
_RECENT_REQUESTS = 100
"""More than a driver makes between getting stuck and asking why."""
_MOST_MISSES = 100
"""Too steep iterates in a row. An overshoot is over in far fewer, so the node is held there."""
_MOST_HALVINGS = 4
"""What is left of a step after more is not worth a pass over the rows."""

_TOO_STEEP = (
    "the model is too steep for this table, so that its sums would be mostly one row's; leave "
    f"out any {option('offset')}, {option('exposure')}, constraint or start that makes it so, "
    "penalise the model more, or leave the node out"
)


class ModelWatch:
    def __init__(self, policy: Policy, source: Source) -> None:
        self.min_count = policy.min_count
        self._source = source
        self._models = 0
        self._requests_since_withheld = math.inf

    def count_request(self, models: int) -> None:
        self._requests_since_withheld += 1
        self._models += models
        if models > MOST_MODELS_IN_A_REQUEST:
            self._refuse("models", "one request asks about too many models; use fewer folds")
        if self._models > MOST_MODELS_IN_A_JOB:
            advice = f"use fewer folds, or lower {option('path.count')}"
            self._refuse("models", f"the job has asked about too many models; {advice}")

    def withholds(self, at: Evaluation, other_terms: Sequence[Array] = ()) -> bool:
        """Whether a reply must have inf in place of every figure for this model."""
        with np.errstate(all="ignore"):
            too_steep = is_too_steep(at, self.min_count, other_terms)
        if too_steep:
            self._requests_since_withheld = 0
        return too_steep

    def refuse_if_lately_withheld(self) -> None:
        if self._requests_since_withheld <= _RECENT_REQUESTS:
            self.refuse_as_too_steep()

    def refuse_as_too_steep(self) -> NoReturn:
        self._refuse("too_steep", _TOO_STEEP)

    def _refuse(self, rule: str, reason: str) -> NoReturn:
        with self._source.named_in_errors():
            raise refusal(rule, reason)


def evaluation_of(smooth: SmoothCost, z: Array, smoothing: float | None = None) -> Evaluation:
    with np.errstate(all="ignore"):
        return Evaluation(smooth.loss, smooth.fitted(z), smooth.y, smooth.weights, smoothing)


class WatchedSteps(SteepnessCheck):
    """An iterate cannot say "too steep". So a step keeps away from such a model, or is refused."""

    def __init__(self, watch: ModelWatch, smooth: SmoothCost) -> None:
        self._watch = watch
        self._smooth = copy.copy(smooth)  # A cycle would keep the rows after their fit.
        self._last_allowed: Array | None = None
        self._misses = 0
        self._refused = False
        """For good, as a step that was broken off leaves its traces in the next one's start."""

    def is_too_steep(self, z: Array) -> bool:
        too_steep = self._judge(z)
        self._misses = self._misses + 1 if too_steep else 0
        if self._refused or self._misses > _MOST_MISSES:
            self._refuse()
        return too_steep

    def drawn_back(self, z: Array) -> Array:
        """By halving the way from the last model that was allowed."""
        if not self.is_too_steep(z):
            return z
        if (last := self._last_allowed) is None:
            self._refuse()
        for _ in range(_MOST_HALVINGS):
            z = (z + last) / 2
            if not self._judge(z):
                return z
        return last

    def refuse_if_too_steep(self, z: Array) -> None:
        if self.is_too_steep(z):
            self._refuse()

    def _judge(self, z: Array) -> bool:
        if self._smooth.loss.quadratic:  # Its rounds need not read the rows.
            return False
        if self._watch.withholds(evaluation_of(self._smooth, z)):
            return True
        self._last_allowed = z.copy()
        return False

    def _refuse(self) -> NoReturn:
        self._refused = True
        self._watch.refuse_as_too_steep()
