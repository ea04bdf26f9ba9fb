"""What the driver can ask about the loss, and the answers. The symbols are `docs/method.md`'s.

There are three requests: `Expand` for the loss and its derivatives, `Check` for a dual point, and
`Multiply` for a product with the Hessian.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dfal_workers.arrays import Array, Indices

T = TypeVar("T")
NO_ENTRIES: Indices = np.zeros(0, np.intp)


class Point(NamedTuple):
    z: Array
    smoothing: float | None = None
    """The width over which the loss's corner is rounded."""
    expected: bool = False
    """Whether the Hessian is Fisher's information."""


class Expand(NamedTuple):
    """Its answer is an `Expansion`. `protocol.Expansions` explains the options."""

    point: Point
    entries: Indices = NO_ENTRIES
    stride: int = 1
    thinning: int = 1
    thorough: bool = False
    basis: Array | None = None


class Magnitudes(NamedTuple):
    """Weighted sums over the rows, from which the rounding of other sums is bounded."""

    absolute_slopes: float
    squared_slopes: float
    total_curvature: float


class Expansion(NamedTuple):
    """The loss to second order at a point."""

    point: Point
    loss: float
    gradient: Array
    entries: Indices
    hessian: Array
    """H[entries, entries]. It is an estimate if the stride is above 1."""
    stride: int
    columns: Array | None
    """H[:, entries]. Only a thorough expansion has these two."""
    magnitudes: Magnitudes | None

    @property
    def z(self) -> Array:
        return self.point.z

    def moved_to(self, z: Array) -> "Expansion":
        """For a quadratic loss whose whole Hessian is here, which then needs no sum."""
        move = z - self.z
        response = self.hessian @ move
        loss = self.loss + float(move @ (self.gradient + 0.5 * response))
        return self._replace(point=Point(z), loss=max(loss, 0.0), gradient=self.gradient + response)


class Check(NamedTuple):
    """Its answer is a `DualPoint`, u = u₀ + D·A·step, with u₀ and D taken at the origin."""

    model: Array
    origin: Point | None = None
    """None stands for the model."""
    step: Array | None = None
    """None stands for the one from the origin to the model."""
    shrink: float = 1.0
    verify: bool = False
    score_held_out: bool = False


class Verification(NamedTuple):
    """Of a model in the user's units, by the route of `predict`."""

    loss: float
    drift: float
    """What the difference from the solver's predictions can cost."""
    absolute_slopes: float
    sensitivity: float
    """Σ weight·|slope·prediction|, which bounds what rounding the predictions does to the loss."""
    site_intercepts: dict[int, float]
    """Those that go with the model, if each node has its own."""


class DualPoint(NamedTuple):
    """The sums over the rows that a proof needs, for a dual point u and a model x."""

    loss: float
    """L(x)."""
    gap: float | None
    """Γ, for θ₀·u. None if the loss has no conjugate."""
    shrink: float
    """θ₀."""
    gradient: Array
    """Aᵀ(weight·u)."""
    absolute_slopes: float
    halved: bool
    """Whether the step halved the slope of a row whose loss can fall for ever."""
    verification: Verification | None
    held_out: Array | None
    """For each node, the loss and the weight of the rows that the fit leaves out.

    A last row, at `GROUP`, has the total of the nodes whose sums are masked.
    """


class Multiply(NamedTuple):
    """Its answer is a `HessianProduct`, on these entries. With no vector, that is the diagonal."""

    entries: Indices
    vector: Array | None
    point: Point | None = None
    """None stands for that of the last round's request, which the hosts have kept."""


class HessianProduct(NamedTuple):
    product: Array
    curvature: float
    """vectorᵀ·H·vector."""


Request = Expand | Check | Multiply
Asking = Generator[Request, Any, T]
"""Work that pauses for sums. It yields each request, and is sent the answer."""
