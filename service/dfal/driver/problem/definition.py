"""One fit of a shared model, as the driver knows it once the set-up sums are in."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dfal.driver.network import Network
from dfal.driver.problem.choices import Choices
from dfal.driver.problem.columns import Columns
from dfal.driver.problem.pooled_risks import PooledRisks
from dfal.driver.problem.rounding import Rounding
from dfal.driver.problem.shape import Shape
from dfal.spec import Spec
from dfal_workers.arrays import Array, Mask
from dfal_workers.data import Schema
from dfal_workers.data.design.flow import FlowCounts
from dfal_workers.methods.definitions import METHODS
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import Box, Term, scaled
from dfal_workers.protocol.setup import Objective
from dfal_workers.records import Record

_EXACT_FIT = 1e-12
"""Of the empty model's loss. The residuals are then a millionth of the target's spread."""


class PooledData(Record):
    """What the driver knows of the data, once every node has read its own."""

    schema: Schema
    rows: int
    losses: list[ShardLoss]
    choices: Choices
    shape: Shape
    site_rows: dict[str, int]
    site_flow: dict[str, FlowCounts]
    site_classes: dict[str, dict[str, int]] | None
    absorbed: Mask
    """The features that are constant within each node, where a node has its own intercept."""
    receding: list[str]
    """The nodes for which no intercept of their own is best."""
    events: int
    fractional_weights: bool
    pooled_risks: PooledRisks | None = None
    """If all sites share one baseline hazard."""


class TermSet(Record):
    stated: list[Term]
    """The shared terms, as the spec has them."""
    shared: list[Term]
    """Those in force, which a path changes."""
    own: dict[int, list[Term]]
    held: Box
    """Keeps at 0 what no row can see."""

    @property
    def for_nodes(self) -> list[Term]:
        """What each node takes its share of."""
        return [*self.shared, self.held]

    @property
    def all(self) -> list[Term]:
        return [*self.for_nodes, *(term for terms in self.own.values() for term in terms)]


class Problem(Record):
    spec: Spec
    network: Network
    data: PooledData
    columns: Columns
    objective: Objective
    rounding: Rounding
    terms: TermSet
    start: Array
    start_loss: float
    curvature: Array
    """About the diagonal of the pooled Hessian."""

    @property
    def layout(self) -> ModelLayout:
        return self.objective.layout

    @cached_property
    def size(self) -> int:
        return self.layout.size

    @property
    def features(self) -> list[str]:
        """The name of each entry before the intercepts."""
        return self.data.shape.names

    @cached_property
    def kinked(self) -> bool:
        return any(loss.linear_beyond == 0 for loss in self.data.losses)

    @property
    def has_corner(self) -> bool:
        """Whether the loss turns straight somewhere, at a kink or smoothly."""
        return any(loss.linear_beyond < np.inf for loss in self.data.losses)

    @cached_property
    def coupled_rows(self) -> bool:
        """Whether a row's part of the loss depends on other rows."""
        return bool(self.data.shape.sites) or not all(loss.separable for loss in self.data.losses)

    @property
    def choices(self) -> Choices:
        return self.data.choices

    @property
    def weight(self) -> float:
        """Of all rows, as the objective counts them."""
        return 1.0 if self.spec.reduction == "mean" else self.columns.weight

    @cached_property
    def quadratic(self) -> bool:
        return all(loss.quadratic for loss in self.data.losses)

    @cached_property
    def spreads(self) -> Array:
        return np.sqrt(self.curvature)

    @cached_property
    def total_curvature(self) -> float:
        """Σ weight·D at the empty model."""
        return float(self.curvature[self.layout.intercept_entries[0]])

    @cached_property
    def steepest_curvature(self) -> Array:
        """The diagonal of the Hessian, if every row curved as much as its loss can."""
        return self.curvature * max(self.rounding.curvature_bound / self.total_curvature, 1.0)

    def fits_exactly(self, objective: float) -> bool:
        return objective <= _EXACT_FIT * self.start_loss

    def terms_at(self, weight: float) -> list[Term]:
        """The shared terms at a weight of a path, which is that of the spec's first penalty."""
        return scaled(self.terms.stated, weight / self.spec.penalties[0].weight)

    def with_method(self, name: str) -> "Problem":
        """Which must agree with the present one in the other choices."""
        choices = replace(self.choices, name=name, method=METHODS[name])
        return replace(self, data=replace(self.data, choices=choices))

    def with_exact_steps(self) -> "Problem":
        """For a shared baseline that the method `newton` cannot take by its usual steps."""
        method = self.choices.method._replace(solver="by_exact_steps.ExactStepSolver")
        return replace(self, data=replace(self.data, choices=replace(self.choices, method=method)))

    def with_shared_terms(self, terms: list[Term]) -> "Problem":
        return replace(self, terms=replace(self.terms, shared=terms))

    @cached_property
    def diagonal(self) -> Array:
        """Of the metric that the nodes start with."""
        tuned = self.choices.tuned
        return self.curvature / self.network.graph.size if tuned else np.ones(self.size)

    @cached_property
    def penalty(self) -> PenaltySum:
        return PenaltySum(self.size, self.terms.all)
