"""The answers of one or more nodes to `SumLoss`, for any loss, one model at a time."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol.loss import (
    ALL_ROWS,
    Checks,
    CheckSums,
    Expansions,
    ExpansionSums,
    LossSums,
    Models,
    Points,
    Product,
    SumLoss,
)
from dfal_workers.sums.expansion import LocalExpansion, RowDual, verification_sums
from dfal_workers.sums.hessian_block import packed
from dfal_workers.sums.profiled import expansion_of
from dfal_workers.sums.smooth import SmoothCost

_KEPT_PREDICTIONS = 2**22
"""Bounds the memory of the expansions that are kept for the checks that start from them."""


class HessianOperator(Protocol):
    """The Hessian at one point, on some entries."""

    def diagonal(self) -> Array: ...

    def times(self, vector: Array) -> tuple[Array, float]:
        """Hessian·vector, and vectorᵀ·Hessian·vector."""


class LocalLoss:
    def __init__(
        self, smooth: SmoothCost, sizes: dict[int, int], folds: Indices | None = None
    ) -> None:
        """`sizes` has each node's number of rows, in their order, and `folds` each row's fold."""
        self.smooth = smooth
        self.first_node = next(iter(sizes))
        self._sizes = sizes
        self._cuts = np.cumsum([0, *sizes.values()])
        """Where each node's rows start, and where the last one's end."""
        self._folds = folds
        self._fold_costs: dict[int, SmoothCost] = {}
        self._slots: dict[int, HessianOperator] = {}
        self._expansions: dict[object, LocalExpansion] = {}
        self._most_expansions = 1

    def answer(self, asked: SumLoss) -> LossSums:
        # A wild step may overflow. The driver sees that in the sums, and steps back.
        with np.errstate(all="ignore"):
            expansions = None if asked.expansions is None else self._expand(asked.expansions)
            checks = None if asked.checks is None else self._check(asked.checks)
            products, curvatures = self._multiply(asked.products)
        return LossSums(expansions, checks, products, curvatures)

    def expansion(self, at: Points, k: int = 0) -> LocalExpansion:
        """At the k-th of these points."""
        z = self.in_full(at.models, k)
        left_out = int(at.left_out[k])
        smoothing = None if at.smoothings is None else float(at.smoothings[k])
        key = z.tobytes(), left_out, smoothing, at.expected
        if key not in self._expansions:
            while len(self._expansions) >= self._most_expansions:
                oldest = next(iter(self._expansions))
                del self._expansions[oldest]
            self._expansions[key] = expansion_of(self.without(left_out), z, smoothing, at.expected)
        return self._expansions[key]

    def _expand(self, asked: Expansions) -> ExpansionSums:
        # The next round's checks start from these points, and come after its own expansions.
        wanted = max(self._most_expansions, 2 * len(asked.blocks))
        affordable = _KEPT_PREDICTIONS // max(len(self.smooth.weights), 1)
        self._most_expansions = max(min(wanted, affordable), 1)

        losses = []
        gradients = []
        hessians = []
        magnitudes = []
        for k, entries in enumerate(asked.blocks):
            at = self.expansion(asked.at, k)
            losses.append(at.value)
            gradients.append(at.gradient)
            hessians.append(_hessian_part(at, entries, asked))
            if asked.thorough:
                magnitudes.append(at.magnitudes())
        return ExpansionSums(
            np.array(losses),
            np.array(gradients),
            np.concatenate(hessians),
            np.array(magnitudes) if asked.thorough else None,
        )

    def _check(self, asked: Checks) -> CheckSums:
        count = len(asked.origins.left_out)
        losses, gaps, absolute_slopes, halved = np.zeros((4, count))
        gradients = np.zeros((count, self.smooth.size))
        scores = np.zeros((len(self._sizes), count, 2))
        without_conjugate = 0
        for k in range(count):
            origin = self.expansion(asked.origins, k)
            smooth = origin.smooth
            t = smooth.fitted(self.in_full(asked.models or asked.origins.models, k))
            dual = self._dual_point(asked, k, origin, t)
            losses[k] = dual.loss
            gradients[k] = smooth.adjoint(dual.weighted_slopes)
            absolute_slopes[k] = np.abs(dual.weighted_slopes).sum()
            halved[k] = dual.fall > 0.5
            if dual.gap is None:
                without_conjugate += 1
            else:
                gaps[k] = dual.gap
            if asked.score_held_out:
                scores[:, k] = self._score_held_out(smooth, t)
        verifications, intercepts = self._verify(asked)
        return CheckSums(
            losses=losses,
            gaps=gaps,
            without_conjugate=without_conjugate,
            gradients=gradients,
            absolute_slopes=absolute_slopes,
            halved=halved,
            verifications=verifications,
            held_out=self._by_node(scores) if asked.score_held_out else {},
            site_intercepts=intercepts,
        )

    def _dual_point(self, asked: Checks, k: int, origin: LocalExpansion, t: Array) -> RowDual:
        shrink = 1.0 if asked.shrinks is None else float(asked.shrinks[k])
        if asked.steps is not None:
            return origin.dual_point(t, origin.along(self.in_full(asked.steps, k)), shrink)
        dual = origin.dual_point(t, t - origin.t, shrink)
        if dual.gap != math.inf or asked.models is None:
            return dual
        # Beyond the conjugate's domain. The model's true slopes are always within it.
        smoothing = origin.smoothing
        at_model = expansion_of(origin.smooth, self.in_full(asked.models, k), smoothing)
        return at_model.dual_point(t, np.zeros(len(t)), shrink)._replace(fall=1.0)

    def _by_node(self, scores: Array) -> dict[int, Array]:
        return dict(zip(self._sizes, scores, strict=True))

    def _score_held_out(self, smooth: SmoothCost, t: Array) -> Array:
        """For each node, the loss and the weight of the rows that this cost leaves out."""
        by_row = smooth.held_out(t, self._row_weights)
        by_node = [np.bincount(self._row_nodes, terms, len(self._sizes)) for terms in by_row]
        return np.array(by_node, dtype=float).T

    @cached_property
    def _row_weights(self) -> Array:
        return np.tile(self.smooth.shard.weights, self.smooth.layout.outputs)

    @cached_property
    def _row_nodes(self) -> Indices:
        """The position of each row's node."""
        of_one_output = np.repeat(np.arange(len(self._sizes)), np.diff(self._cuts))
        return np.tile(of_one_output, self.smooth.layout.outputs)

    def _verify(self, asked: Checks) -> tuple[Array, dict[int, list[float]]]:
        """Also gives each node's own intercept in each of those models, if it has one."""
        sums = np.zeros((len(asked.reported), 4))
        by_node: dict[int, list[float]] = {}
        for position, k in enumerate(asked.reported):
            assert asked.returned is not None
            given = self.in_full(asked.returned, position)
            solved = self.in_full(asked.models or asked.origins.models, k)
            intercepts = self.smooth.site_intercepts(given, solved)
            sums[position] = verification_sums(self.smooth, given, solved, intercepts)
            for node, intercept in intercepts.items():
                by_node.setdefault(node, []).append(intercept)
        return sums, by_node

    def _multiply(self, asked: list[Product]) -> tuple[Array, Array]:
        self._slots = {one.slot: self._slots[one.slot] for one in asked if one.at is None}
        products = [np.zeros(0)]
        curvatures = np.zeros(len(asked))
        for k, one in enumerate(asked):
            if one.at is not None and one.entries is not None:
                self._slots[one.slot] = self._hessian(one.at, one.entries)
            hessian = self._slots[one.slot]
            if one.vector is None:
                product = hessian.diagonal()
            else:
                product, curvatures[k] = hessian.times(one.vector)
            products.append(product)
        return np.concatenate(products), curvatures

    def _hessian(self, at: Points, entries: Indices) -> HessianOperator:
        return _HessianOfExpansion(self.expansion(at), entries)

    def without(self, left_out: int) -> SmoothCost:
        """The cost of the rows outside that fold."""
        if left_out == ALL_ROWS or self._folds is None:
            return self.smooth
        if left_out not in self._fold_costs:
            if len(self._fold_costs) >= self._most_expansions:
                self._fold_costs.clear()
            kept = np.tile(self._folds != left_out, self.smooth.layout.outputs)
            self._fold_costs[left_out] = self.smooth.with_weights(self.smooth.weights * kept)
        return self._fold_costs[left_out]

    def in_full(self, models: Models, rows: int | slice = slice(None)) -> Array:
        """A copy of one or of all of these models, with every entry."""
        values = models.values[rows]
        if models.entries is None:
            return np.array(values)
        full = np.zeros((*values.shape[:-1], self.smooth.size))
        full[..., models.entries] = values
        return full


def _hessian_part(at: LocalExpansion, entries: Indices, asked: Expansions) -> Array:
    if not len(entries):
        return np.zeros(0)
    if asked.basis is not None:
        return packed(at.in_basis(entries, asked.basis))
    if asked.thorough:
        return at.columns(entries).ravel()
    return packed(at.block(entries))


class _HessianOfExpansion:
    def __init__(self, at: LocalExpansion, entries: Indices) -> None:
        self._at = at
        self._entries = entries

    def diagonal(self) -> Array:
        """With each row's own curvature alone, which is enough to scale a step."""
        smooth = self._at.smooth
        squares = smooth.column_squares(self._at.weights * self._at.curvatures)
        return np.asarray((squares * smooth.scale**2)[self._entries])

    def times(self, vector: Array) -> tuple[Array, float]:
        full = np.zeros(self._at.smooth.size)
        full[self._entries] = vector
        product, curvature = self._at.times(full)
        return product[self._entries], curvature
