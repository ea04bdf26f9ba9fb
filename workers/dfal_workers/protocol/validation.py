"""A stored model's predictions at the sites, and how they compare with what was observed."""

from typing import Annotated, NamedTuple

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.marks import Axes, Held, Node, NotEmpty, Vector, require
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.protocol.base import Done, Operation
from dfal_workers.protocol.plan import MOST_TIMES
from dfal_workers.replies import PerSite, Reply, Sum

MOST_BINS = 2048
MOST_GROUPS = 10
MOST_COUNTS = 4
"""How often a job may count predictions under a policy."""


class ApplyModel(Operation[Done]):
    """Each node's features become the linear predictor, offsets included, for good."""

    coefficients: Annotated[Array, Axes("outputs", "features")]
    intercepts: Annotated[Array, Axes("outputs")]
    site_intercepts: dict[Node, float]
    """These are added to them."""
    shifts: dict[Node, Vector]
    """Added to a Cox model's predictions only to rank the rows: log H₀ for each stratum."""

    def check_fields(self, held: Held) -> None:
        are_finite = all(np.isfinite(own).all() for own in self.shifts.values())
        require(are_finite, "shifts", "must be finite")


def require_edges(edges: Array, most_parts: int, held: Held) -> None:
    require(held.outputs == 1, "edges", "need a model with one prediction for each row")
    require(len(edges) < most_parts, "edges", f"must be fewer than {most_parts}")
    ascend = np.isfinite(edges).all() and (edges[1:] > edges[:-1]).all()
    require(ascend, "edges", "must be finite and ascend")


class PredictionCounts(Reply):
    rows: Sum[Array]
    """In each bin. Only rows of positive weight count."""


class CountPredictions(Operation[PredictionCounts]):
    edges: Vector
    """Between the bins of the linear predictor."""

    def check_fields(self, held: Held) -> None:
        require_edges(self.edges, MOST_BINS, held)


def predicts_mean(loss: ShardLoss) -> bool:
    """A robust loss aims at another centre of the target, and a Cox model at none."""
    return loss.likelihood and not (loss.target.per_class or loss.target.own_baseline)


class OutcomeSums(NamedTuple):
    """Over some rows of positive weight w, each with the target y and the predicted mean μ."""

    rows: float
    weight: float
    predicted: float
    """Σ w·μ."""
    observed: float
    """Σ w·y, where y is 0 or 1 for two classes."""
    squared_error: float
    """Σ w·(y − μ)²."""


class RiskGroups(Reply):
    sums: Sum[Array]
    """A row of `OutcomeSums` for each group."""


class SumRiskGroups(Operation[RiskGroups]):
    edges: Vector
    """Between the groups of the linear predictor."""

    def check_fields(self, held: Held) -> None:
        require_edges(self.edges, MOST_GROUPS, held)
        require(not held.ranks, "edges", "need a target that has a mean")


class ExpectedRisks(Reply):
    rows: Sum[Array]
    """In each group. Only rows of positive weight count."""
    risks: Sum[Array]
    """Σ w·(1 − exp(−H₀·exp(η))), by group and time."""


class StratifyByRisk(Operation[ExpectedRisks]):
    """The groups take the place of the rows' strata, so that `CountRiskSets` counts by group."""

    edges: Vector
    log_hazards: Annotated[dict[Node, Annotated[Array, Axes(None, None)]], NotEmpty()]
    """log H₀ by stratum and time, for each node that has rows."""

    @property
    def times(self) -> int:
        return int(next(iter(self.log_hazards.values())).shape[1])

    def check_fields(self, held: Held) -> None:
        require_edges(self.edges, MOST_GROUPS, held)
        widths = {own.shape[1] for own in self.log_hazards.values()}
        fit = len(widths) == 1 and self.times <= MOST_TIMES
        require(fit, "log_hazards", f"must be of the same times, and at most {MOST_TIMES}")


class SiteScores(Reply):
    """Of the nodes that have rows of positive weight. Masks do not hide these."""

    scores: PerSite[Array]
    """The target's `score_sums`."""
    outcomes: PerSite[Array]
    """`OutcomeSums`, if the model predicts a mean."""


class ScoreEachSite(Operation[SiteScores]):
    target_mean: float
