"""A Newton step whose Hessian is too large to sum. Each product with it is one round.

Proximal gradient steps, scaled by the Hessian's diagonal, find the entries that are free to move.
Anderson's extrapolation makes them converge on that face about as conjugate gradients would.
"""

import math
from typing import NamedTuple

import numpy as np

from dfal.driver.loss.requests import Asking, Expansion, HessianProduct, Multiply
from dfal.driver.problem.definition import Problem
from dfal_workers.arrays import Array, Indices
from dfal_workers.model.sparse_group import SparseGroup

_MEMORY = 24
"""Iterates. More cost the driver a vector each, and save few rounds."""
_MOST_PRODUCTS = 150
"""Then the working set is chosen again."""
_FORCING = 0.2
"""While the optimum is far, a step is good enough once its residual has fallen to this share."""
_REGULARISATION = 1e-10
"""The residuals become linearly dependent as they converge."""


class Accuracy(NamedTuple):
    objective: float
    last_gain: float
    """A step that gains no more than this is the last, and must be accurate."""
    of_slopes: float
    """Each over its column's spread."""


class _Anderson:
    """The mix Σ c·x of the latest iterates, with Σ c = 1, for which ‖Σ c·residual‖ is least."""

    def __init__(self, size: int) -> None:
        self._residuals = np.empty((_MEMORY, size))
        self._points = np.empty((_MEMORY, 2 * size))
        self._gram = np.empty((_MEMORY, _MEMORY))
        self.count = 0

    def extrapolate(self, x: Array, slope: Array, residual: Array) -> list[Array]:
        """Gives that mix of the iterates, and of their slopes."""
        k = self.count % _MEMORY
        self.count += 1
        kept = min(self.count, _MEMORY)
        self._residuals[k] = residual
        self._points[k, : len(x)] = x
        self._points[k, len(x) :] = slope
        self._gram[k, :kept] = self._gram[:kept, k] = self._residuals[:kept] @ residual
        gram = self._gram[:kept, :kept]
        ridge = np.diag(_REGULARISATION * gram.diagonal() + 1e-300)
        shares = np.linalg.solve(gram + ridge, np.ones(kept))
        return np.split(shares / shares.sum() @ self._points[:kept], 2)


class QuadraticByProducts:
    """gᵀd + dᵀ(H + damping)d/2 + G(z + d), on some entries."""

    def __init__(
        self, problem: Problem, core: SparseGroup, at: Expansion, entries: Indices, damping: Array
    ) -> None:
        self._at = at
        self._entries = entries
        self._terms = core.restricted(entries)
        self._spreads = problem.spreads[entries]
        self._damping = damping[entries]
        self.products = 0

    def minimise(self, accuracy: Accuracy) -> Asking[tuple[Array, Array, bool]]:
        """z + d, the slope there, and whether that has the accuracy of a last step."""
        summed: HessianProduct = yield Multiply(self._entries, None, self._at.point)
        diagonal = summed.product + self._damping
        roots = np.sqrt(diagonal)
        start = best = ahead = self._at.z[self._entries]
        gradient = best_slope = ahead_slope = self._at.gradient[self._entries]
        first_value = least_value = self._terms.value(start)
        first_residual = None
        anderson = _Anderson(len(start))
        lipschitz = 1.0
        while self.products < _MOST_PRODUCTS:
            # A proximal gradient step from the extrapolated point.
            metric = lipschitz * diagonal
            x = self._terms.minimiser(metric * ahead - ahead_slope, metric)
            d = x - start
            slope = gradient + (yield from self._times(d))
            value = 0.5 * float(d @ (gradient + slope)) + self._terms.value(x)

            if not value <= least_value + 1e-14 * accuracy.objective:
                # Start again from the best point. If nothing was extrapolated, blame the length.
                if anderson.count <= 1:
                    lipschitz *= 2
                anderson.count = 0
                ahead = best
                ahead_slope = best_slope
                continue
            best = x
            best_slope = slope
            least_value = value

            move = x - ahead
            subgradient = slope - ahead_slope - metric * move  # Of the whole model, at x.
            if np.abs(subgradient / self._spreads).max() <= accuracy.of_slopes:
                return best, best_slope, True
            if first_residual is None:
                first_residual = lipschitz * float(np.linalg.norm(roots * move))
            gain = first_value - least_value
            if gain > accuracy.last_gain:
                forcing = min(_FORCING, math.sqrt(gain / accuracy.objective))
                if np.linalg.norm(subgradient / roots) <= forcing * first_residual:
                    break
            ahead, ahead_slope = anderson.extrapolate(x, slope, roots * move)
        return best, best_slope, False

    def _times(self, d: Array) -> Asking[Array]:
        self.products += 1
        summed: HessianProduct = yield Multiply(self._entries, d)
        return summed.product + self._damping * d
