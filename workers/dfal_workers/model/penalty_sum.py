"""Any sum G of penalties and constraints, with its prox in a diagonal metric.

    G(x) = core(x) + Σ_k g_k(B_k·x)

The core is one `SparseGroup`, which takes every term that fits. Each other term g_k has a
multiplier ν_k. The prox maximises the dual over those, from where the last call left them.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array, Mask
from dfal_workers.model.dual_terms import ConeTerm, PenaltyTerm, dual_term
from dfal_workers.model.momentum import accelerate
from dfal_workers.model.penalties.group import GroupNorm
from dfal_workers.model.sparse_group import SparseGroup
from dfal_workers.model.terms import Box, Cone, Term, Weighted

_ACCURACY = 1e-3
"""Of a prox by default. Repeated calls refine it, since each goes on from the last."""
_MOST_STEPS = 50
"""It bounds a call's time where the dual is ill-conditioned."""
_ROUNDING = 1e-30
"""A squared change this small, relative to the squared centre, is in the last digit."""


class PenaltySum:
    def __init__(self, size: int, terms: Sequence[Term]) -> None:
        self.core, others = _gather(size, terms)
        self.others = [dual_term(term) for term in others]
        self._metric: Array | None = None

    def times(self, factor: float) -> "PenaltySum":
        """For a sum that has no terms outside its core."""
        assert not self.others
        scaled = copy.copy(self)
        scaled.core = self.core.times(factor)
        return scaled

    def touched(self) -> Mask:
        """Where the prox can differ from the identity."""
        mask = self.core.touched()
        for other in self.others:
            mask[other.index] = True
        return mask

    def unpenalised(self) -> Mask:
        """Where no term can take up a change of slope, so the gradient must match exactly."""
        flexible = self.core.covered()
        for other in self.others:
            if isinstance(other, PenaltyTerm) and other.gauge(other.multiplier) is not None:
                flexible[other.index] = True
        return ~flexible

    def has_cheap_prox(self) -> bool:
        """Whether all terms outside the core are penalties that share no entry with another.

        A ridge may overlap them.
        """
        taken = (self.core.l1 > 0) | self.core.grouped()
        taken |= np.isfinite(self.core.lower) | np.isfinite(self.core.upper)
        for other in self.others:
            if isinstance(other, ConeTerm) or taken[other.index].any():
                return False
            taken[other.index] = True
        return True

    def value(self, x: Array) -> float:
        """Of the penalties alone: `violation` judges the constraints."""
        total = self.core.value(x)
        for other in self.others:
            total += other.value(x)
        return total

    def violation(self, x: Array, typical: Array) -> tuple[float, float]:
        """How far x is from its cones, as it stands and relative to entries of typical size."""
        misses = [o.violation(x, typical) for o in self.others if isinstance(o, ConeTerm)]
        absolute = max((miss[0] for miss in misses), default=0.0)
        relative = max((miss[1] for miss in misses), default=0.0)
        return absolute, relative

    def norm_floor(self) -> Array:
        """Per entry, a τ for which the sum is at least ‖τ·x‖."""
        floor = self.core.norm_floor()
        for other in self.others:
            if isinstance(other, PenaltyTerm):
                term = other.term
                floor[term.index] += term.weight * term.penalty.norm_floor(len(term.index))
        return floor

    def prox(
        self, centre: Array, metric: Array, accuracy: float = _ACCURACY, limit: int = _MOST_STEPS
    ) -> Array:
        """argmin_x G(x) + Σ metric·(x − centre)²/2.

        Where it iterates, it stops when its first correction has shrunk by `accuracy`.
        """
        rhs = metric * centre
        if self.others:
            self._ascend_dual(rhs, metric, accuracy, limit)
            rhs = rhs - self.outer_slope()
        return self.core.minimiser(rhs, metric)

    def subgradient(self, centre: Array, metric: Array, x: Array) -> Array:
        """metric·(centre − x), which is in ∂G(x) if the last prox took `centre` to x."""
        outer = self.outer_slope()
        return outer + self.core.subgradient(x, metric * (centre - x) - outer)

    def with_all_zeros(self, prox: Array) -> Array:
        """Terms outside the core reach their zeros only in the limit, so copy them over."""
        model = prox.copy()
        for other in self.others:
            if isinstance(other, PenaltyTerm):
                model[other.index[other.point == 0]] = 0.0
        return self.core.inside_bounds(model)

    def outer_slope(self) -> Array:
        """Σ B_kᵀν_k: what the terms outside the core add to the last prox's subgradient."""
        slope = np.zeros(len(self.core.l1))
        for other in self.others:
            slope[other.index] += other.adjoint(other.multiplier)
        return slope

    def _ascend_dual(self, rhs: Array, metric: Array, accuracy: float, limit: int) -> None:
        """Accelerated proximal gradient ascent on the dual of the prox (Beck and Teboulle, 2014).

        x    = argmin core(x) + Σ metric·x²/2 − (rhs − Σ B_kᵀν̄_k)ᵀx
        ν_k ← the prox of κ_k·g_k* at ν̄_k + κ_k·B_k·x
        ν̄_k = ν_k + momentum·(ν_k − ν_k before)
        """
        self._fit_steps(metric)
        extrapolated = [other.multiplier for other in self.others]
        t = 1.0
        enough = 0.0
        for iteration in range(limit):
            shifted = rhs.copy()
            for other, multiplier in zip(self.others, extrapolated, strict=True):
                shifted[other.index] -= other.adjoint(multiplier)
            x = self.core.minimiser(shifted, metric)
            moves = []
            change = 0.0
            progress = 0.0
            for other, multiplier in zip(self.others, extrapolated, strict=True):
                before = other.multiplier
                other.ascend(multiplier, x)
                moves.append(other.multiplier - before)
                correction = other.multiplier - multiplier
                gradient_mapping = correction / other.step
                change += float(gradient_mapping @ correction)
                progress += float(gradient_mapping @ moves[-1])
            if iteration == 0:
                enough = accuracy**2 * change + _ROUNDING * float(rhs @ (rhs / metric))
            if not change > enough:
                return
            t, momentum = accelerate(1.0 if progress < 0 else t)
            extrapolated = [
                other.multiplier + momentum * move
                for other, move in zip(self.others, moves, strict=True)
            ]

    def _fit_steps(self, metric: Array) -> None:
        """Terms that share an entry step at once, so each gets that share of the safe step."""
        if self._metric is not None and np.array_equal(metric, self._metric):
            return
        self._metric = metric.copy()
        overlap = np.zeros(len(metric))
        for other in self.others:
            overlap[other.index] += 1
        for other in self.others:
            other.fit_step(overlap / (metric + self.core.ridge))


def _gather(size: int, terms: Sequence[Term]) -> tuple[SparseGroup, list[Weighted | Cone]]:
    """The core, and the terms that do not fit into it."""
    l1 = np.zeros(size)
    ridge = np.zeros(size)
    entrywise = {"l1": l1, "ridge": ridge}
    lower = np.full(size, -np.inf)
    upper = np.full(size, np.inf)
    merged: dict[object, Weighted | Cone] = {}
    for term in terms:
        if isinstance(term, Box):
            lower[term.index] = np.maximum(lower[term.index], term.lower)
            upper[term.index] = np.minimum(upper[term.index], term.upper)
        elif isinstance(term, Cone):
            merged[id(term)] = term
        elif term.weight > 0 and len(term.index):
            if term.penalty.entrywise is not None:
                entrywise[term.penalty.entrywise][term.index] += term.weight * term.factors
            else:
                # Terms that differ in weight alone become one, as when every node states the same.
                key = term.index.tobytes(), term.penalty.identity()
                twin = merged.get(key)
                extra = twin.weight if isinstance(twin, Weighted) else 0.0
                merged[key] = replace(term, weight=term.weight + extra)

    available = (np.isinf(lower) | (lower == 0)) & (np.isinf(upper) | (upper == 0))
    members = [np.zeros(0, np.intp)]
    sizes = [np.zeros(1, np.intp)]
    weights = [np.zeros(0)]
    others: list[Weighted | Cone] = []
    for term in merged.values():
        if (
            isinstance(term, Weighted)
            and isinstance(term.penalty, GroupNorm)
            and available[term.index].all()
            and len(np.unique(ridge[term.index] > 0)) == 1
        ):
            available[term.index] = False
            members.append(term.index)
            sizes.append(term.penalty.sizes)
            weights.append(term.weight * term.penalty.weights)
        else:
            others.append(term)
    starts = np.concatenate(sizes).cumsum()
    core = SparseGroup(
        l1, ridge, lower, upper, np.concatenate(members), starts, np.concatenate(weights)
    )
    return core, others
