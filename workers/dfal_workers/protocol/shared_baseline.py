"""A Cox model with one baseline hazard for all sites.

Its loss is no sum over the sites, so a request takes two sums. The first gives the totals of each
risk set, from which the driver finds the baseline hazard. The second sends that back, and gives
sums over the rows again. With the prediction t, a row's risk is r = weight·exp(t).

A table has two sides, each with a line for each risk set: the rows that are at risk without an
event at that time, and those with one.
"""

from typing import Annotated

from dfal_workers.arrays import Array, Indices
from dfal_workers.marks import (
    Axes,
    Entries,
    Held,
    ModelVector,
    NotEmpty,
    Vector,
    Within,
    require,
    require_basis,
    require_shape,
)
from dfal_workers.protocol.base import Operation
from dfal_workers.protocol.loss import Margins
from dfal_workers.protocol.risk_sets import MOST_CELLS, Grid
from dfal_workers.protocol.setup import Objective
from dfal_workers.protocol.statistics import Influence
from dfal_workers.records import Record
from dfal_workers.replies import Reply, Sum

POWERS = 4
"""Of a step's change to the predictions. So many moments bound the gap."""


class RiskGrid(Record):
    """There is a risk set for each stratum and time at which some site has an event."""

    times: Grid
    strata: Annotated[int, Within(1, MOST_CELLS)]
    cells: Annotated[Indices, Axes(None), NotEmpty()]
    """Of each risk set: its stratum times the number of times, plus its time's position."""
    origin: float
    """Taken off every prediction, so that large offsets do not overflow."""

    def check_fields(self, held: Held) -> None:
        cells = self.cells
        within = cells[0] >= 0 and cells[-1] < self.strata * len(self.times)
        ascends = (cells[1:] > cells[:-1]).all()
        require(within and ascends, "cells", "must ascend, within the strata and times")
        require(held.outputs == 1, "cells", "need a loss with one prediction for each row")


class RiskQuery(Record):
    """A model, and some directions. Along each, a row's prediction changes by its v."""

    objective: Objective
    z: ModelVector
    entries: Entries
    basis: Array | None = None
    """A column for each direction, on those entries. None stands for one direction for each."""
    is_step: bool = False
    """Whether the one direction is a step, whose end gives the slopes of a dual point."""
    as_given: bool = False
    """Whether to predict in the user's units, by the route of `predict`."""

    @property
    def directions(self) -> int:
        return len(self.entries) if self.basis is None else self.basis.shape[1]

    @property
    def moments(self) -> int:
        """They are of 1 and each v, or for a step of its v's powers from 0."""
        return 1 + (POWERS if self.is_step else self.directions)

    def check_fields(self, held: Held) -> None:
        require_basis(self.basis, self.entries)
        require(self.directions == 1 or not self.is_step, "is_step", "needs one direction")


def table_size(grid: RiskGrid, query: RiskQuery) -> int:
    """The numbers that a reply holds for the risk sets."""
    return 2 * len(grid.cells) * (1 + query.moments)


def _require_bounded(grid: RiskGrid, queries: list[RiskQuery]) -> None:
    size = sum(table_size(grid, query) for query in queries)
    require(size <= MOST_CELLS, "queries", "are too large for so many risk sets")


class RiskSums(Reply):
    """Each field has an entry for each query."""

    weights: Sum[Array]
    events: Sum[Array]
    """The number of events in each risk set, and their weight."""
    event_predictions: Sum[Array]
    """Σ weight·t over the events."""
    moved: Sum[Array]
    """For a step, how many nodes have a row with |v| above 1/4, and how many above 1/2."""
    moments: Sum[Array]
    """A table of Σ r·moment. The queries' moments follow each other on the last axis."""


class SumRisks(Operation[RiskSums]):
    grid: RiskGrid
    queries: Annotated[list[RiskQuery], NotEmpty()]

    def check_fields(self, held: Held) -> None:
        _require_bounded(self.grid, self.queries)


class HazardQuery(Record):
    """With the pooled tables at its model, which a row adds up over the risk sets that it is in."""

    at: RiskQuery
    hazards: Array
    """The baseline's jumps. A row's sum is its H."""
    weighted_means: Array
    """Those jumps times the risk set's mean of each v. A row's sum is its M."""
    centres: Array
    """For each stratum, taken off each v. That changes no sum, but saves its digits."""
    event_factors: Vector | None = None
    """For each risk set, what its events count for in a slope. None stands for 1."""
    whole_products: bool = False
    """Asks for all entries of the Hessian's product with each direction."""

    def check_shapes(self, grid: RiskGrid) -> None:
        sets = len(grid.cells)
        require_shape(self.hazards, "hazards", 2, sets)
        require_shape(self.weighted_means, "weighted_means", 2, sets, self.at.directions)
        require_shape(self.centres, "centres", grid.strata, self.at.directions)
        if self.event_factors is not None:
            require_shape(self.event_factors, "event_factors", sets)


class SlopeSums(Reply):
    """A row's weighted slope is g = r·H, less its weight if it has an event.

    Along a direction, g changes by q = r·(H·v − M). For a step, g includes that change.
    """

    gradients: Sum[Array]
    """Aᵀg, for each query."""
    magnitudes: Sum[Array]
    """For each query, Σ|g|, Σ g²/weight, Σ r·H, Σ|g·t|, and Σ r·H·(t − the solver's t)²/2."""
    hessians: Sum[Array]
    """Σ v·qᵀ, one after another."""
    products: Sum[Array]
    """Aᵀq, one after another, for the queries that ask."""


class SumSlopes(Operation[SlopeSums]):
    grid: RiskGrid
    queries: Annotated[list[HazardQuery], NotEmpty()]

    def check_fields(self, held: Held) -> None:
        _require_bounded(self.grid, [query.at for query in self.queries])
        for query in self.queries:
            query.check_shapes(self.grid)


class SumScoreResiduals(Operation[Influence]):
    """In place of `SumInfluence`. The scores are along the query's directions."""

    grid: RiskGrid
    query: HazardQuery
    event_means: Array
    """For each risk set, the mean of each v that its events are compared with."""
    by_site: bool

    def check_fields(self, held: Held) -> None:
        self.query.check_shapes(self.grid)
        shape = len(self.grid.cells), self.query.at.directions
        require_shape(self.event_means, "event_means", *shape)


class MeasureRiskMargins(Operation[Margins]):
    """In place of `MeasureMargins`: how far a risk set's events gain on its rows."""

    grid: RiskGrid
    query: RiskQuery
    event_changes: Vector
    """For each risk set, the mean v of its events. It is NaN if a fold has left them all out."""

    def check_fields(self, held: Held) -> None:
        require(self.query.directions == 1, "query", "must have one direction")
        require_shape(self.event_changes, "event_changes", len(self.grid.cells))
