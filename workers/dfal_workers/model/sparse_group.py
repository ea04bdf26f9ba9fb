"""l1 + ridge + disjoint groups + a box: the sum whose prox is direct in any diagonal metric."""

import math
from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.compiling import kernel


class SparseGroup(NamedTuple):
    """Inside a group, bounds are 0 or infinite, and all entries have a ridge or none has."""

    l1: Array
    ridge: Array
    lower: Array
    upper: Array
    members: Indices
    starts: Indices
    group_weights: Array

    def group_norms(self, x: Array) -> Array:
        if not len(self.members):
            return np.zeros(0)
        return np.asarray(np.sqrt(np.add.reduceat(x[self.members] ** 2, self.starts[:-1])))

    def value(self, x: Array) -> float:
        separable = self.l1 @ np.abs(x) + 0.5 * (self.ridge * x) @ x
        return float(separable + self.group_weights @ self.group_norms(x))

    def subgradient(self, x: Array, rough: Array) -> Array:
        """By formula where the sum is smooth, as a prox gives it only with cancellation."""
        exact = self.l1 * np.sign(x) + self.ridge * x
        shares = self.group_weights / np.maximum(self.group_norms(x), 1e-300)
        exact[self.members] += x[self.members] * np.repeat(shares, np.diff(self.starts))
        kinked = (x == 0) & ((self.l1 > 0) | self.grouped())
        pressing = ((x >= self.upper) & (rough > 0)) | ((x <= self.lower) & (rough < 0))
        at_bound = (x >= self.upper) | (x <= self.lower)
        return np.where(kinked | pressing | (at_bound & self.covered()), rough, exact)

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

    def _unbounded(self, slope: Array) -> Mask:
        return np.asarray((self.ridge == 0) & np.isinf(np.where(slope > 0, self.upper, self.lower)))

    def gauge(self, slope: Array) -> float:
        """The least g for which the conjugate is finite at slope / g."""
        size = np.where(self._unbounded(slope), np.abs(slope), 0.0)
        alone = ~self.grouped() & (size > 0)
        with np.errstate(divide="ignore"):
            gauge = float((size[alone] / self.l1[alone]).max(initial=0))
        return max(gauge, _group_gauge(self, size)) if len(self.members) else gauge

    def conjugate(self, slope: Array) -> float:
        """For a slope whose gauge is at most 1."""
        curved = self.ridge > 0
        best = np.empty_like(slope)
        minimise(self, np.where(curved, slope, 0.0), np.where(curved, 0.0, 1.0), best)
        at_bound = ~curved & ~self._unbounded(slope) & (np.abs(slope) > self.l1)
        best[at_bound] = np.where(slope > 0, self.upper, self.lower)[at_bound]
        return float(slope @ best) - self.value(best)


@kernel
def minimise(penalty: SparseGroup, rhs: Array, metric: Array, x: Array) -> None:
    """Write to x the minimiser of Σ metric·x²/2 − rhs·x + penalty(x)."""
    l1, ridge, lower, upper, members, starts, group_weights = penalty
    for j in range(len(x)):
        excess = rhs[j] - min(max(rhs[j], -l1[j]), l1[j])
        x[j] = min(max(excess / (metric[j] + ridge[j]), lower[j]), upper[j])
    for g in range(len(group_weights)):
        group, weight = members[starts[g] : starts[g + 1]], group_weights[g]
        force, stiffest, softest = 0.0, 0.0, np.inf
        for j in group:
            m = metric[j] + ridge[j]
            force += (m * x[j]) ** 2
            stiffest, softest = max(stiffest, m), min(softest, m)
        radius = max(math.sqrt(force) - weight, 0.0) / stiffest
        # The group's norm solves Σ(m·x / (m·radius + weight))² = 1. Newton's method on the
        # inverse square root of that sum rises to it from below, as in trust-region methods.
        for _ in range(50 if radius > 0 and softest < stiffest else 0):
            total, fall = 0.0, 0.0
            for j in group:
                m = metric[j] + ridge[j]
                share = m / (m * radius + weight)
                total += (share * x[j]) ** 2
                fall += (share * x[j]) ** 2 * share
            rise = total * (math.sqrt(total) - 1.0) / fall
            radius += rise
            if not rise > 1e-8 * radius:
                break
        for j in group:
            m = (metric[j] + ridge[j]) * radius
            x[j] *= m / (m + weight)


@kernel
def _group_gauge(penalty: SparseGroup, size: Array) -> float:
    """The least g with ‖(size − g·l1)₊‖ ≤ g·weight in every group, by Newton's method."""
    gauge = 0.0
    for g in range(len(penalty.group_weights)):
        group = penalty.members[penalty.starts[g] : penalty.starts[g + 1]]
        weight = penalty.group_weights[g]
        for _ in range(100):
            squares, fall = 0.0, 0.0
            for j in group:
                excess = max(size[j] - gauge * penalty.l1[j], 0.0)
                squares += excess * excess
                fall += excess * penalty.l1[j]
            norm = math.sqrt(squares)
            if not norm > gauge * weight:
                break
            gauge += (norm - gauge * weight) / (fall / norm + weight) + 4e-16 * gauge
    return gauge
