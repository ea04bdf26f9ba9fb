"""The one request for the loss and its derivatives. It serves many fits, such as a path's folds.

Models and sums are in the coordinates and weights of the `Objective` that the hosts were last
given. The symbols are those of `docs/method.md`.
"""

from typing import Annotated, Any

from dfal_workers.arrays import Array, Indices
from dfal_workers.errors import MessageError
from dfal_workers.marks import (
    MOST_NODES,
    Axes,
    Entries,
    Held,
    Mark,
    ModelVector,
    NotEmpty,
    Vector,
    Within,
    require,
    require_basis,
)
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.base import Done, Operation
from dfal_workers.protocol.setup import Fold
from dfal_workers.records import Record
from dfal_workers.replies import Max, Nested, PerSite, Reply, Sum

ALL_ROWS = -1
"""In place of the index of a fold to leave out."""

_Stride = Annotated[int, Within(1, 2**40)]
"""A number of rows."""


class BeginNewton(Operation[Done]):
    """Pose the loss on all rows, in their own weights, so that each fit can leave a fold out."""

    layout: ModelLayout
    folds: Fold | None
    """Any one of the folds, which says how the rows are cut."""


class Models(Record):
    """One in each row of `values`."""

    entries: Entries | None
    """The models are 0 outside these. None stands for all."""
    values: Array

    def check_fields(self, held: Held) -> None:
        width = held.size if self.entries is None else len(self.entries)
        fits = self.values.ndim == 2 and self.values.shape[1] == width
        require(fits, "values", "must have a column for each entry")


def _require_one_each(record: Record, names: tuple[str, ...], count: int) -> None:
    """Each of these fields, unless it is None, has an item for each of `count` models."""
    for name in names:
        given = getattr(record, name)
        items = given.values if isinstance(given, Models) else given
        require(items is None or len(items) == count, name, "must have one for each point")


class Points(Record):
    """Where to expand the loss. A host keeps its last expansions, to save passes over the rows."""

    models: Models
    left_out: Annotated[Indices, Axes(None), NotEmpty(), Within(ALL_ROWS, MOST_NODES)]
    """For each model, a fold or `ALL_ROWS`."""
    smoothings: Vector | None = None
    """For each model, the width over which a corner is rounded. Even at 0, no part is straight."""
    expected: bool = False
    """Whether the Hessian is Fisher's information."""

    def check_fields(self, held: Held) -> None:
        _require_one_each(self, ("models", "smoothings"), len(self.left_out))


class _Single(Mark):
    def check(self, value: Any, held: Held) -> None:
        if len(value.left_out) != 1:
            raise MessageError("must be one point")


OnePoint = Annotated[Points, _Single()]


class Expansions(Record):
    """Asks for the loss, its gradient, and a part of its Hessian."""

    at: Points
    blocks: list[Entries]
    """For each point, the entries of that part."""
    strides: list[_Stride]
    """The part may be estimated from every so-manyth row."""
    thinning: _Stride = 1
    """All the sums may be estimated from one row in so many, and always from the same."""
    thorough: bool = False
    """Asks for the Hessian's whole columns, and for the magnitudes that bound the rounding."""
    basis: Array | None = None
    """Asks for basisᵀ·block·basis, from the rows, which keeps digits that the block loses."""

    def check_fields(self, held: Held) -> None:
        _require_one_each(self, ("blocks", "strides"), len(self.at.left_out))
        for entries in self.blocks:
            require_basis(self.basis, entries)


class ExpansionSums(Reply):
    losses: Sum[Array]
    gradients: Sum[Array]
    hessians: Sum[Array]
    """One after another: the upper triangle of each block, or else all of its columns."""
    magnitudes: Sum[Array | None]
    """For each point, the weighted sums of |u|, u² and D over the rows' slopes and curvatures."""


class Checks(Record):
    """Asks for what judges each model x: its loss, and a dual point u = u₀ + D·A·step.

    u₀ and D are the rows' slopes and curvatures at the origin.
    """

    origins: Points
    models: Models | None
    """None stands for the origins."""
    steps: Models | None
    """None stands for those from the origins to the models."""
    shrinks: Vector | None
    """For each model, the factor θ₀ on u in the rows' gap. None stands for 1."""
    reported: list[int]
    """The models that will be returned, and so are checked by the route of `predict` too."""
    returned: Models | None
    """Their coefficients and intercepts, in the user's units."""
    score_held_out: bool

    def check_fields(self, held: Held) -> None:
        count = len(self.origins.left_out)
        _require_one_each(self, ("models", "steps", "shrinks"), count)
        require(all(0 <= k < count for k in self.reported), "reported", "must be among the models")
        returned = 0 if self.returned is None else len(self.returned.values)
        require(returned == len(self.reported), "returned", "must hold the reported models")


class CheckSums(Reply):
    losses: Sum[Array]
    gaps: Sum[Array]
    """Γ = Σ weight·(loss(t) + loss*(θ₀u) − θ₀u·t), over the predictions t = A·x."""
    without_conjugate: Sum[int]
    """Not 0 if some rows' loss has none. They add nothing to the gaps."""
    gradients: Sum[Array]
    """Aᵀ(weight·u)."""
    absolute_slopes: Sum[Array]
    """Σ weight·|u|."""
    halved: Sum[Array]
    """Not 0 if the step has halved the slope of a row whose loss can fall for ever."""
    verifications: Sum[Array]
    """For each reported model, four sums by the route of `predict`: the loss, what the difference
    from the solver's predictions can cost, Σ weight·|slope|, and Σ weight·|slope·prediction|."""
    held_out: PerSite[Array]
    """For each model, the loss and the weight of the rows that it left out."""
    site_intercepts: PerSite[list[float]]
    """For each reported model, if the node has its own."""


class Product(Record):
    """For a Hessian too large to send. A host keeps it in a slot, until a round leaves that out."""

    slot: Annotated[int, Within(0, 2**63)]
    vector: Vector | None
    """None asks for the Hessian's diagonal."""
    at: OnePoint | None = None
    entries: Entries | None = None
    """These two fill the slot: the one point at which to take the Hessian, and its entries."""

    def check_fields(self, held: Held) -> None:
        require((self.at is None) == (self.entries is None), "entries", "go with a point")


class LossSums(Reply):
    expansions: Nested[ExpansionSums | None]
    checks: Nested[CheckSums | None]
    products: Sum[Array]
    """One after another."""
    curvatures: Sum[Array]
    """For each product, vectorᵀ·Hessian·vector, which the product would give with fewer digits."""


class SumLoss(Operation[LossSums]):
    expansions: Expansions | None
    checks: Checks | None
    products: list[Product]

    def check_fields(self, held: Held) -> None:
        slots = {product.slot for product in self.products}
        require(len(slots) == len(self.products), "products", "must each have a slot of its own")


class RefuseIfTooSteep(Operation[Done]):
    """Asks why a job has got stuck. A site whose withheld sums are to blame refuses, by name.

    Under a policy, every figure for a model that is too steep is inf, as after an overflow.
    """


class Margins(Reply):
    most_gained: Max[float]
    most_lost: Max[float]


class MeasureMargins(Operation[Margins]):
    """How far the rows' margins change along a direction."""

    direction: ModelVector
