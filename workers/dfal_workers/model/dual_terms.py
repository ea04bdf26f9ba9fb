"""Terms g(B·x) of a sum that are handled through a multiplier ν.

Dual ascent and ADMM take the same step on a term, with a step size or ADMM penalty κ:

    v = the prox of g/κ at B·x + ν/κ
    ν ← ν + κ·(B·x − v)

They differ in how they choose κ and find x.
"""

from abc import ABC, abstractmethod

import numpy as np

from dfal_workers.arrays import EPSILON, Array, Indices
from dfal_workers.model.cones import PROJECTIONS, row_scales
from dfal_workers.model.penalties.group import GroupNorm
from dfal_workers.model.sparse_group import SparseGroup
from dfal_workers.model.terms import Cone, Weighted

LEAST_SECANT = 0.2
"""Of a quadratic's least curvature. Under a much smaller κ, the multiplier would hardly move."""
_EQUATION_FACTOR = 30.0
"""On κ. Equations always bind, so nothing is lost by holding them firmly."""
_INEQUALITY_FACTOR = 2.0
"""On κ. It is less for other cones, which may not bind: then a large κ only holds x back."""
_LEAST_SINGULAR_VALUE = 1e-6
"""Of rows of length 1. A smaller one comes from dependent rows, and says nothing about κ."""


class DualTerm(ABC):
    """ν is `multiplier`, v is `point` and κ is `step`. After `ascend`, ν is in ∂g(v)."""

    def __init__(self, index: Indices, size: int) -> None:
        self.index = index
        self.multiplier = np.zeros(size)
        self.point = np.zeros(size)
        self.step: Array | float = 1.0

    @abstractmethod
    def fit_step(self, inverse_metric: Array) -> None:
        """For dual ascent in a diagonal metric M: a κ with κ·B·M⁻¹·Bᵀ ⪯ I."""

    @abstractmethod
    def augment(self, inverse: Array, diagonal: Array) -> Array:
        """For ADMM: choose κ from the inverse and the diagonal of the Hessian S of the x-step.

        Returns BᵀκB, which S gains on `index`.
        """

    @abstractmethod
    def augmented_rhs(self) -> Array:
        """Bᵀ(κv − ν), which the x-step's right-hand side gains."""

    @abstractmethod
    def ascend(self, multiplier: Array, x: Array) -> None:
        """The step above, from this multiplier."""

    @abstractmethod
    def adjoint(self, multiplier: Array) -> Array:
        """Bᵀ·multiplier."""

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def conjugate(self) -> float:
        """g* at the multiplier."""

    @abstractmethod
    def adopt(self, multiplier: Array) -> None:
        """Take a subgradient of g at 0 that is near this one. g must be a norm or a cone's."""


class PenaltyTerm(DualTerm):
    """g = weight·penalty, and B picks the entries at `index`."""

    def __init__(self, term: Weighted) -> None:
        super().__init__(term.index, len(term.index))
        self.term = term

    def fit_step(self, inverse_metric: Array) -> None:
        self.step = 1 / float(inverse_metric[self.index].max())

    def augment(self, inverse: Array, diagonal: Array) -> Array:
        """κ is about g's own curvature, the secant ‖ν‖/‖v‖, but within the range of S's.

        S's curvature in entry j is 1/(S⁻¹)_jj if the other entries follow, and S_jj if they are
        held. The first κ is the geometric mean of those.
        """
        low = 1 / inverse.diagonal()[self.index]
        high = diagonal[self.index]
        self.step = float(np.exp(np.log(low * high).mean() / 2))
        if self.multiplier.any():
            secant = np.linalg.norm(self.multiplier) / (np.linalg.norm(self.point) + 1e-150)
            # Where g holds an entry at 0, its curvature has no limit.
            held = high[self.point == 0].max(initial=secant)
            self.step = float(np.clip(np.sqrt(secant * held), LEAST_SECANT * low.min(), high.max()))
        return self.step * np.eye(len(self.index))

    def augmented_rhs(self) -> Array:
        return self.step * self.point - self.multiplier

    def ascend(self, multiplier: Array, x: Array) -> None:
        centre = x[self.index] + multiplier / self.step
        self.point = self.prox(centre)
        self.multiplier = self.step * (centre - self.point)

    def prox(self, centre: Array) -> Array:
        return self.term.penalty.prox(centre.copy(), self.term.weight / float(self.step))

    def adjoint(self, multiplier: Array) -> Array:
        return multiplier

    def value(self, x: Array) -> float:
        return self.term.weight * float(self.term.penalty.value(x[self.index]))

    def conjugate(self) -> float:
        """g*(ν) = νᵀv − g(v), by Fenchel's equality."""
        at_point = self.term.weight * float(self.term.penalty.value(self.point))
        return float(self.multiplier @ self.point) - at_point

    def adopt(self, multiplier: Array) -> None:
        self.multiplier = multiplier / max(self.gauge(multiplier) or 0.0, 1.0)
        self.point = np.zeros(len(multiplier))

    def gauge(self, multiplier: Array) -> float | None:
        """The dual norm over the weight, if g is a norm. g* is 0 up to 1, and infinite beyond."""
        norm = self.term.penalty.dual_norm(multiplier)
        return None if norm is None else norm / self.term.weight


class GroupTerm(PenaltyTerm):
    """Groups have a prox in any diagonal metric, so each entry gets a step in its own units."""

    def __init__(self, term: Weighted, group: GroupNorm) -> None:
        super().__init__(term)
        size = len(term.index)
        self._group = group
        zeros = np.zeros(size)
        far = np.full(size, np.inf)
        starts = np.append(group.starts, size)
        weights = term.weight * group.weights
        self._alone = SparseGroup(zeros, zeros, -far, far, np.arange(size), starts, weights)

    def fit_step(self, inverse_metric: Array) -> None:
        self.step = 1 / inverse_metric[self.index]

    def augment(self, inverse: Array, diagonal: Array) -> Array:
        """As for any penalty, with the secant w_g/‖v_g‖ of each entry's group."""
        low = 1 / inverse.diagonal()[self.index]
        high = diagonal[self.index]
        step = np.sqrt(low * high)
        if self.multiplier.any():
            secants = self._alone.group_weights / np.maximum(self._group.norms(self.point), 1e-150)
            step = np.maximum(np.repeat(secants, self._group.sizes), LEAST_SECANT * low)
            step = np.where(self.point == 0, high, step)
        self.step = step
        return np.diag(step)

    def prox(self, centre: Array) -> Array:
        step = np.asarray(self.step)
        return self._alone.minimiser(step * centre, step)


class ConeTerm(DualTerm):
    """The constraint v = B·x − offset ∈ K, with the rows scaled. ν lies in the polar cone."""

    def __init__(self, term: Cone) -> None:
        super().__init__(term.index, len(term.offset))
        self.term = term
        self._project = PROJECTIONS[term.cone]
        self._rows = np.ones(len(term.offset))
        self._matrix = term.matrix
        self._offset = term.offset

    def fit_step(self, inverse_metric: Array) -> None:
        whitened = self.term.matrix * np.sqrt(inverse_metric[self.index])
        self._scale_rows(np.linalg.norm(whitened, axis=1))
        self.step = 1 / max(float(np.linalg.norm(self._rows[:, None] * whitened, 2)) ** 2, 1.0)

    def augment(self, inverse: Array, diagonal: Array) -> Array:
        """κ is a multiple of 1/s_min² for equations, and of 1/(s_max·s_min) for other cones.

        s are the singular values of B·S^(−1/2), once its rows have length 1.
        """
        block = inverse[np.ix_(self.index, self.index)]
        spreads = np.sqrt(block.diagonal())
        values, vectors = np.linalg.eigh(block / spreads / spreads[:, None])
        whitened = (self.term.matrix * spreads) @ vectors * np.sqrt(values.clip(EPSILON))
        self._scale_rows(np.linalg.norm(whitened, axis=1))
        s = np.linalg.svd(self._rows[:, None] * whitened, compute_uv=False)
        s = s[s > _LEAST_SINGULAR_VALUE]
        if not len(s):
            self.step = 1.0
        elif self.term.cone == "zero":
            self.step = _EQUATION_FACTOR / s[-1] / s[-1]
        else:
            self.step = _INEQUALITY_FACTOR / s[0] / s[-1]
        return np.asarray(self.step * self._matrix.T @ self._matrix)

    def augmented_rhs(self) -> Array:
        return self.adjoint(self.step * (self.point + self._offset) - self.multiplier)

    def _scale_rows(self, lengths: Array) -> None:
        rows = row_scales(self.term.cone, lengths)
        self.multiplier = self.multiplier * self._rows / rows
        self.point = self.point * rows / self._rows
        self._rows = rows
        self._matrix = rows[:, None] * self.term.matrix
        self._offset = rows * self.term.offset

    def ascend(self, multiplier: Array, x: Array) -> None:
        centre = self._matrix @ x[self.index] - self._offset + multiplier / self.step
        self.point = self._project(centre)
        self.multiplier = self.step * (centre - self.point)

    def adjoint(self, multiplier: Array) -> Array:
        return multiplier @ self._matrix

    def value(self, x: Array) -> float:
        return 0.0

    def conjugate(self) -> float:
        """νᵀ·offset, the greatest νᵀB·x that the constraint allows."""
        return float(self.multiplier @ self._offset)

    def adopt(self, multiplier: Array) -> None:
        self.multiplier = (multiplier - self._project(multiplier)) / self._rows
        self.point = np.zeros(len(multiplier))

    def violation(self, x: Array, typical: Array) -> tuple[float, float]:
        """The largest entry of v − Π_K(v), as it stands and relative to the terms that make v."""
        term = self.term
        inside = term.matrix @ x[self.index] - term.offset
        miss = np.abs(inside - self._project(inside))
        sizes = np.abs(term.matrix) @ (np.abs(x) + typical)[self.index] + np.abs(term.offset)
        return float(miss.max()), float((miss * row_scales(term.cone, sizes)).max())


def dual_term(term: Weighted | Cone) -> DualTerm:
    if isinstance(term, Cone):
        return ConeTerm(term)
    if isinstance(term.penalty, GroupNorm):
        return GroupTerm(term, term.penalty)
    return PenaltyTerm(term)
