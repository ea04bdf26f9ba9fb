"""What `FoldedRows` answers, for a loss that is no sum over single predictions."""

import copy
import math

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol.newton import (
    ALL_ROWS,
    Claims,
    Evidence,
    Models,
    Probes,
    Products,
    Slopes,
)
from dfal_workers.steps.expansion import LocalExpansion, verification_sums
from dfal_workers.steps.hessian_block import packed
from dfal_workers.steps.smooth import SmoothCost

_RECENT = 2**21
"""Predictions that may be kept from one round's probes, for the claims that start there."""


class JointRows:
    """It takes one model at a time, and always all the rows."""

    def __init__(self, smooth: SmoothCost, folds: dict[int, Indices]) -> None:
        self._smooth, self._nodes = smooth, list(folds)
        places = np.repeat(np.arange(len(folds)), [len(own) for own in folds.values()])
        self._node_of_rows = np.tile(places, smooth.layout.outputs)
        self._fold_of_rows = np.tile(np.concatenate(list(folds.values())), smooth.layout.outputs)
        self._kept: dict[int, tuple[LocalExpansion, Indices]] = {}
        self._probed: dict[tuple[int, bytes], LocalExpansion] = {}
        self._recent = self._probed

    def slopes(self, asked: Probes) -> Slopes:
        points = list(zip(asked.left_out.tolist(), self._spread(asked.models), strict=True))
        self._recent, self._probed, sums = self._probed, {}, []
        for (left_out, z), entries in zip(points, asked.blocks, strict=True):
            at = LocalExpansion(self._without(left_out), z)
            sums.append((at.value, at.gradient, packed(at.block(entries))))
            if len(points) * len(at.t) <= _RECENT:
                self._probed[left_out, z.tobytes()] = at
        losses, gradients, hessians = zip(*sums, strict=True)
        return Slopes(np.array(losses), np.array(gradients), np.concatenate(hessians))

    def evidence(self, asked: Claims) -> Evidence:
        assert asked.origins is not None
        whole, models = self._smooth, self._spread(asked.models)
        sums, gradients = np.zeros((4, len(models))), np.zeros_like(models)
        scored = self._nodes if asked.left_out.max() > ALL_ROWS else []
        held_out = np.zeros((len(scored), len(models), 2))
        for k, (left_out, origin) in enumerate(
            zip(asked.left_out.tolist(), self._spread(asked.origins), strict=True)
        ):
            key = left_out, origin.tobytes()
            at = self._recent.get(key) or self._probed.get(key)
            at = at or LocalExpansion(self._without(left_out), origin)
            smooth, t = at.smooth, at.smooth.fitted(models[k])
            dual = at.joint_dual(t, t - at.t)
            if dual.gap == math.inf:
                # Beyond the conjugate's domain. The true slopes are always within it.
                dual = LocalExpansion(smooth, models[k]).joint_dual(t, np.zeros(len(t)))
                dual = dual._replace(fall=1.0)
            gradients[k] = smooth.adjoint(dual.factors)
            sums[:, k] = dual.loss, dual.gap, np.abs(dual.factors).sum(), dual.fall > 0.5
            if left_out != ALL_ROWS:
                losses = whole.loss.held_out(t, whole.y, whole.weights, smooth.weights)
                held = (whole.weights - smooth.weights) / whole.layout.outputs
                held_out[:, k, 0], held_out[:, k, 1] = map(self._by_node, (losses, held))
        by_node = dict(zip(scored, held_out, strict=True))
        return Evidence(sums[0], sums[1], gradients, sums[2], sums[3], self._verify(asked), by_node)

    def products(self, asked: list[Products]) -> list[Array]:
        self._kept = {one.slot: self._kept[one.slot] for one in asked if one.vector is not None}
        return [self._keep(one) if one.vector is None else self._multiply(one) for one in asked]

    def _keep(self, asked: Products) -> Array:
        assert asked.model is not None
        at = LocalExpansion(self._without(asked.left_out), self._spread(asked.model)[0])
        self._kept[asked.slot] = at, asked.model.entries
        return np.asarray(at.smooth.column_squares(at.weights * at.curvatures)[asked.model.entries])

    def _multiply(self, asked: Products) -> Array:
        (at, entries), vector = self._kept[asked.slot], np.zeros(self._smooth.size)
        vector[entries] = asked.vector
        return np.asarray(at.times(vector)[0][entries])

    def _verify(self, asked: Claims) -> Array:
        if asked.returned is None:
            return np.zeros((0, 4))
        solved = self._spread(asked.models)[asked.reported]
        pairs = zip(self._spread(asked.returned), solved, strict=True)
        return np.array([verification_sums(self._smooth, *pair) for pair in pairs])

    def _without(self, left_out: int) -> SmoothCost:
        smooth = copy.copy(self._smooth)
        smooth.weights = smooth.weights * (self._fold_of_rows != left_out)
        return smooth

    def _by_node(self, terms: Array) -> Array:
        return np.asarray(np.bincount(self._node_of_rows, terms, len(self._nodes)))

    def _spread(self, models: Models) -> Array:
        full = np.zeros((len(models.values), self._smooth.size))
        full[:, models.entries] = models.values
        return full
