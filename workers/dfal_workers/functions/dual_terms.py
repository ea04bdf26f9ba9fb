"""Terms of a sum that are handled through a multiplier."""

from abc import ABC, abstractmethod

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.functions.cones import PROJECTIONS, row_scales
from dfal_workers.functions.terms import Cone, Weighted


class DualTerm(ABC):
    """g(B·x[index]). After `ascend`, `multiplier` is a subgradient of g at `point`."""

    def __init__(self, index: Indices, size: int) -> None:
        self.index = index
        self.multiplier = np.zeros(size)
        self.point = np.zeros(size)
        self.step = 1.0

    @abstractmethod
    def fit_step(self, compliance: Array) -> None:
        """Choose a safe step, given how far a unit of force can move each entry."""

    @abstractmethod
    def ascend(self, multiplier: Array, x: Array) -> None: ...

    @abstractmethod
    def pull_back(self, multiplier: Array) -> Array: ...

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def conjugate(self) -> float:
        """g* at the multiplier."""


class PenaltyTerm(DualTerm):
    def __init__(self, term: Weighted) -> None:
        super().__init__(term.index, len(term.index))
        self.term = term

    def fit_step(self, compliance: Array) -> None:
        self.step = 1 / float(compliance[self.index].max())

    def ascend(self, multiplier: Array, x: Array) -> None:
        centre = x[self.index] + multiplier / self.step
        self.point = self.term.penalty.prox(centre.copy(), self.term.weight / self.step)
        self.multiplier = self.step * (centre - self.point)

    def pull_back(self, multiplier: Array) -> Array:
        return multiplier

    def value(self, x: Array) -> float:
        return self.term.weight * float(self.term.penalty.value(x[self.index]))

    def conjugate(self) -> float:
        at_point = self.term.weight * float(self.term.penalty.value(self.point))
        return float(self.multiplier @ self.point) - at_point

    def gauge(self, multiplier: Array) -> float | None:
        norm = self.term.penalty.dual_norm(multiplier)
        return None if norm is None else norm / self.term.weight


class ConeTerm(DualTerm):
    def __init__(self, term: Cone) -> None:
        super().__init__(term.index, len(term.offset))
        self.term = term
        self._project = PROJECTIONS[term.cone]
        self._rows = np.ones(len(term.offset))
        self._matrix, self._offset = term.matrix, term.offset

    def fit_step(self, compliance: Array) -> None:
        whitened = self.term.matrix * np.sqrt(compliance[self.index])
        rows = row_scales(self.term.cone, np.linalg.norm(whitened, axis=1))
        self.multiplier = self.multiplier * self._rows / rows
        self._rows = rows
        self._matrix, self._offset = rows[:, None] * self.term.matrix, rows * self.term.offset
        self.step = 1 / max(float(np.linalg.norm(rows[:, None] * whitened, 2)) ** 2, 1.0)

    def ascend(self, multiplier: Array, x: Array) -> None:
        centre = self._matrix @ x[self.index] - self._offset + multiplier / self.step
        self.point = self._project(centre)
        self.multiplier = self.step * (centre - self.point)

    def pull_back(self, multiplier: Array) -> Array:
        return multiplier @ self._matrix

    def value(self, x: Array) -> float:
        return 0.0

    def conjugate(self) -> float:
        return float(self.multiplier @ self._offset)

    def violation(self, x: Array, typical: Array) -> tuple[float, float]:
        term = self.term
        inside = term.matrix @ x[self.index] - term.offset
        miss = np.abs(inside - self._project(inside))
        reach = np.abs(term.matrix) @ (np.abs(x) + typical)[self.index] + np.abs(term.offset)
        return float(miss.max()), float((miss * row_scales(term.cone, reach)).max())
