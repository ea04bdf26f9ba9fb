"""l1 + ridge + disjoint groups + a box: the sum whose prox is direct in any diagonal metric.

Groups have kernels of their own, so that a model without any never waits for those to compile.
"""

import math
from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.compiling import formula, kernel

_MOST_NEWTON_STEPS = 100
"""For an equation in one unknown. It only bounds the loop, as the steps converge monotonically."""
_LAST_NEWTON_STEP = 1e-8
"""Relative. The error after a step is about that step squared, which is then rounding."""


class SparseGroup(NamedTuple):
    """G(x) = Σ_j (l1_j·|x_j| + ridge_j·x_j²/2) + Σ_g w_g·‖x_g‖ on lower ≤ x ≤ upper.

    Group g has the entries members[starts[g] : starts[g + 1]] and the weight group_weights[g].
    Inside a group, bounds are 0 or infinite, and all entries have a ridge or none has.
    """

    l1: Array
    ridge: Array
    lower: Array
    upper: Array
    members: Indices
    starts: Indices
    group_weights: Array

    def group_norms(self, x: Array) -> Array:
        return group_norms(self, x) if len(self.members) else np.zeros(0)

    def value(self, x: Array) -> float:
        total = _entrywise_value(self.l1, self.ridge, x)
        if len(self.members):
            total += float(self.group_weights @ group_norms(self, x))
        return total

    def times(self, factor: float) -> "SparseGroup":
        l1, ridge, lower, upper, members, starts, weights = self
        return SparseGroup(
            factor * l1, factor * ridge, lower, upper, members, starts, factor * weights
        )

    def inside_bounds(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def restricted(self, entries: Indices) -> "SparseGroup":
        """On these entries, in ascending order, while all others stay at 0."""
        if len(entries) == len(self.l1):
            return self
        members = self.members
        starts = self.starts
        weights = self.group_weights
        if len(members):
            kept = np.isin(members, entries)
            sizes = np.add.reduceat(kept.astype(np.intp), starts[:-1])
            members = entries.searchsorted(members[kept])
            weights = weights[sizes > 0]
            starts = np.append(0, sizes[sizes > 0].cumsum())
        l1, ridge, lower, upper = [each[entries] for each in self[:4]]
        return SparseGroup(l1, ridge, lower, upper, members, starts, weights)

    def subgradient(self, x: Array, rough: Array) -> Array:
        """l1·sign(x) + ridge·x + w_g·x_g/‖x_g‖ where G is smooth, and `rough` at kinks and bounds.

        `rough` is the subgradient that a prox implies, which has lost digits by cancellation.
        """
        exact = self.l1 * np.sign(x) + self.ridge * x
        shares = self.group_weights / np.maximum(self.group_norms(x), 1e-300)
        exact[self.members] += x[self.members] * np.repeat(shares, np.diff(self.starts))
        kinked = (x == 0) & ((self.l1 > 0) | self.grouped())
        binding = ((x >= self.upper) & (rough > 0)) | ((x <= self.lower) & (rough < 0))
        at_bound = (x >= self.upper) | (x <= self.lower)
        return np.where(kinked | binding | (at_bound & self.covered()), rough, exact)

    def norm_floor(self) -> Array:
        """Per entry, a τ for which the sum is at least ‖τ·x‖."""
        floor = self.l1.copy()
        if len(self.members):
            floor[self.members] += np.repeat(self.group_weights, np.diff(self.starts))
        return floor

    def grouped(self) -> Mask:
        mask = np.zeros(len(self.l1), dtype=bool)
        mask[self.members] = True
        return mask

    def covered(self) -> Mask:
        """Where a small change of slope keeps the conjugate finite, at least after shrinking."""
        bounded = np.isfinite(self.lower) & np.isfinite(self.upper)
        return np.asarray((self.l1 > 0) | (self.ridge > 0) | bounded | self.grouped())

    def touched(self) -> Mask:
        """Where the prox can differ from the identity."""
        return np.asarray(self.covered() | np.isfinite(self.lower) | np.isfinite(self.upper))

    def gauge(self, slope: Array) -> float:
        """The least γ for which G*(slope/γ) is finite. For a norm, that is the dual norm."""
        if not len(self.members):
            return _entrywise_gauge(self, slope)
        alone = np.where(self.grouped(), 0.0, slope)
        return _group_gauge(self, slope, _entrywise_gauge(self, alone))

    def conjugate(self, slope: Array) -> float:
        """G*(slope) = max_x slopeᵀx − G(x), for a slope whose gauge is at most 1."""
        best = np.empty(len(slope))
        _maximise_entries(self, slope, best)
        if len(self.members):
            _shrink_groups(self, np.where(self.ridge > 0, 0.0, 1.0), best)
        return float(slope @ best) - self.value(best)

    def minimiser(self, rhs: Array, metric: Array) -> Array:
        """argmin Σ metric·x²/2 − rhsᵀx + G(x), which is the prox of G at rhs/metric."""
        x = np.empty(len(rhs))
        _minimise_entries(self, rhs, metric, x)
        if len(self.members):
            _shrink_groups(self, metric, x)
        return x


@kernel
def group_norms(penalty: SparseGroup, x: Array) -> Array:
    norms = np.zeros(len(penalty.group_weights))
    for g in range(len(norms)):
        for j in penalty.members[penalty.starts[g] : penalty.starts[g + 1]]:
            norms[g] += x[j] * x[j]
        norms[g] = math.sqrt(norms[g])
    return norms


@kernel
def _entrywise_value(l1: Array, ridge: Array, x: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += l1[j] * abs(x[j]) + 0.5 * ridge[j] * x[j] * x[j]
    return total


@formula
def minimise_entry(penalty: SparseGroup, j: int, rhs: float, metric: float) -> float:
    """sign(rhs)·(|rhs| − l1_j)₊/(metric + ridge_j), clipped to the bounds of entry j."""
    excess = rhs - min(max(rhs, -penalty.l1[j]), penalty.l1[j])
    return float(min(max(excess / (metric + penalty.ridge[j]), penalty.lower[j]), penalty.upper[j]))


@formula
def shrink_group(penalty: SparseGroup, g: int, metric: Array, x: Array) -> None:
    """Replace x_g by argmin_z Σ m_j·(z_j − x_j)²/2 + w_g·‖z‖, where m = metric + ridge.

    That is z_j = x_j·m_j·r/(m_j·r + w_g). Its norm r is 0 if ‖m·x‖ ≤ w_g, and otherwise solves

        S(r) = Σ (m_j·x_j/(m_j·r + w_g))² = 1.

    r = (‖m·x‖ − w_g)/max m is exact if all m_j are equal, and too small otherwise. Newton's method
    on 1/√S rises from there to the root, as for a trust region (Moré and Sorensen, 1983).
    """
    group = penalty.members[penalty.starts[g] : penalty.starts[g + 1]]
    ridge = penalty.ridge
    weight = penalty.group_weights[g]
    squares = 0.0
    largest = 0.0
    least = np.inf
    for j in group:
        m = metric[j] + ridge[j]
        squares += (m * x[j]) ** 2
        largest = max(largest, m)
        least = min(least, m)
    radius = max(math.sqrt(squares) - weight, 0.0) / largest
    if radius > 0 and least < largest:
        for _ in range(_MOST_NEWTON_STEPS):
            total = 0.0  # S
            fall = 0.0  # −S′/2
            for j in group:
                m = metric[j] + ridge[j]
                share = m / (m * radius + weight)
                total += (share * x[j]) ** 2
                fall += (share * x[j]) ** 2 * share
            step = total * (math.sqrt(total) - 1.0) / fall
            radius += step
            if not step > _LAST_NEWTON_STEP * radius:
                break
    for j in group:
        m = (metric[j] + ridge[j]) * radius
        x[j] *= m / (m + weight)


@kernel
def _minimise_entries(penalty: SparseGroup, rhs: Array, metric: Array, x: Array) -> None:
    for j in range(len(x)):
        x[j] = minimise_entry(penalty, j, rhs[j], metric[j])


@kernel
def _shrink_groups(penalty: SparseGroup, metric: Array, x: Array) -> None:
    for g in range(len(penalty.group_weights)):
        shrink_group(penalty, g, metric, x)


@formula
def minimise(penalty: SparseGroup, rhs: Array, metric: Array, x: Array) -> None:
    """x ← `penalty.minimiser(rhs, metric)`, for kernels."""
    _minimise_entries(penalty, rhs, metric, x)
    _shrink_groups(penalty, metric, x)


@kernel
def _maximise_entries(penalty: SparseGroup, slope: Array, best: Array) -> None:
    """argmax slopeᵀx − G(x) but for the groups. With no ridge, a bound or the point nearest 0."""
    l1, ridge, lower, upper = penalty[:4]
    for j in range(len(slope)):
        end = upper[j] if slope[j] > 0 else lower[j]
        if ridge[j] > 0:
            best[j] = minimise_entry(penalty, j, slope[j], 0.0)
        elif abs(slope[j]) > l1[j] and abs(end) < np.inf:
            best[j] = end
        else:
            best[j] = min(max(0.0, lower[j]), upper[j])


@formula
def _unheld_slope(penalty: SparseGroup, j: int, slope: float) -> float:
    """|slope|, or 0 where a ridge or a bound keeps the conjugate finite."""
    end = penalty.upper[j] if slope > 0 else penalty.lower[j]
    return abs(slope) if penalty.ridge[j] == 0 and abs(end) == np.inf else 0.0


@kernel
def _entrywise_gauge(penalty: SparseGroup, slope: Array) -> float:
    """The least γ with s_j ≤ γ·l1_j for the unheld slopes s."""
    gauge = 0.0
    for j in range(len(slope)):
        if not abs(slope[j]) <= gauge * penalty.l1[j]:
            size = _unheld_slope(penalty, j, slope[j])
            if size > 0:
                gauge = size / penalty.l1[j]
    return gauge


@kernel
def _group_gauge(penalty: SparseGroup, slope: Array, gauge: float) -> float:
    """The least γ ≥ `gauge` with ‖(s − γ·l1)₊‖ ≤ γ·w_g in each group, for the unheld slopes s.

    That condition is convex in γ, so Newton's method rises to its root from below.
    """
    for g in range(len(penalty.group_weights)):
        group = penalty.members[penalty.starts[g] : penalty.starts[g + 1]]
        weight = penalty.group_weights[g]
        for _ in range(_MOST_NEWTON_STEPS):
            squares = 0.0
            fall = 0.0
            for j in group:
                excess = max(_unheld_slope(penalty, j, slope[j]) - gauge * penalty.l1[j], 0.0)
                squares += excess * excess
                fall += excess * penalty.l1[j]
            norm = math.sqrt(squares)
            if not norm > gauge * weight:
                break
            # The last term steps over the root, where rounding would stop just short of it.
            gauge += (norm - gauge * weight) / (fall / norm + weight) + 4e-16 * gauge
    return gauge
