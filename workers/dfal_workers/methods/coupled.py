"""DFAL's nodes in the general form, where each owns its variables and one block of Σ A_i·x_i."""

from dataclasses import dataclass, field

import numpy as np

from dfal_workers.arrays import EPSILON, Array
from dfal_workers.costs.expansion import Expansion
from dfal_workers.functions.conjugate_bound import ConjugateBound, rigid_entries
from dfal_workers.functions.penalty_sum import PenaltySum
from dfal_workers.node import Node
from dfal_workers.tally import Tally

_LARGEST_FACTOR = 512
_NEARLY_COLLINEAR = 1e-3
"""The length of a combination of unit columns below which rounds hardly move along it."""


@dataclass
class Owner:
    """One node. It hears only the shared multiplier, and says only its part of sums."""

    node: Node
    block: Array
    feasible_set: PenaltySum
    x: Array
    previous: Array = field(init=False)
    anchor: Array = field(init=False)
    model: Array = field(init=False)
    _bound: ConjugateBound = field(init=False)
    _residual: Array = field(init=False)

    def restart(self, x: Array) -> Tally:
        self.x = self.previous = self.anchor = x
        return Tally({"image": self.block @ x})

    def update(self, multiplier: Array, sigma: float, momentum: float, fresh: bool) -> Tally:
        """One step of MS-APG. `fresh` marks the first of a subproblem."""
        step = self.node.step
        if fresh:
            self.anchor = self.x
        ahead = self.x + momentum * (self.x - self.previous)
        self.previous, self.x = self.x, step.take(ahead, sigma, multiplier @ self.block)
        mapping = (sigma + step.lipschitz) * (ahead - self.x)
        sums = {
            "image": self.block @ self.x,
            "residual": float(step.metric.squared_norms(mapping)),
            "uphill": float(step.metric.apply(mapping) @ (self.x - self.previous)),
            "moved": float(step.metric.squared_norms(self.x - self.anchor)),
        }
        return Tally(sums)

    def propose(self, multiplier: Array, sigma: float, effort: int) -> Tally:
        """Settle on a model that meets the node's own constraints, and prepare its bound."""
        node, metric = self.node, self.node.step.metric.diagonal
        penalty, stiffness = node.penalty, (sigma + node.step.lipschitz) * metric
        node.expansion = Expansion(node.smooth, self.x)
        slope = node.expansion.gradient + multiplier @ self.block
        if node.smooth.count:
            stiffness = stiffness + node.smooth.lipschitz(metric, 5) * metric
        centre = self.x - slope / stiffness
        prox = penalty.prox(centre, stiffness, 1e-7, 100 * effort)
        subgradient = penalty.subgradient(centre, stiffness, prox)
        residual, self.model = slope + subgradient, penalty.with_all_zeros(prox)
        self._residual = residual
        sizes = np.abs(node.smooth.y) + np.abs(node.smooth.predict(self.model))
        self._bound = ConjugateBound(penalty, subgradient, -slope)
        sums = {
            "objective": node.smooth.value(self.model) + penalty.value(self.model),
            "image": self.block @ self.model,
            "reach": np.abs(self.block) @ np.abs(self.model),
            "residual": float(residual @ (residual / metric)),
            "size": float(self.model @ (metric * self.model)),
            "squared_sizes": node.loss.curvature_bound * float(node.smooth.weights @ sizes**2),
            "rigid": int(rigid_entries(penalty).sum()),
        }
        typical = np.full(len(metric), 1e-3 * np.abs(self.model).max())
        violation, relative = penalty.violation(self.model, typical)
        peaks = {"shrink": -self._bound.shrink, "violation": violation, "relative": relative}
        return Tally(sums, peaks, {node.index: self.model[:-1]})

    def conjugate(self, shrink: float) -> Tally:
        smooth, loss = self.node.smooth, self.node.loss
        values = loss.conjugate(shrink * self.node.expansion.slopes, smooth.y)
        of_loss = np.inf if values is None else float(smooth.weights @ values)
        return Tally({"conjugate": of_loss + self._bound.at(shrink)})

    def decrement(self) -> Tally:
        """What Newton's method would gain on the entries that no term touches, and along what.

        A small residual can hide a large gain where columns are nearly collinear.
        """
        node = self.node
        entries = np.flatnonzero(~node.penalty.touched())
        factor = np.zeros((0, len(entries)))
        if not (0 < len(entries) <= _LARGEST_FACTOR and node.smooth.count):
            return Tally({"decrement": 0.0})
        for block in node.smooth.blocks(node.smooth.weights * node.expansion.bends, entries):
            factor = np.asarray(np.linalg.qr(np.vstack((factor, block)), mode="r"))
        lengths = np.linalg.norm(factor, axis=0).clip(1e-150)
        _, gains, vectors = np.linalg.svd(factor / lengths, full_matrices=False)
        gains[gains <= 4 * len(entries) * EPSILON] = np.inf
        parts = 0.5 * (vectors @ (self._residual[entries] / lengths) / gains) ** 2
        weak = parts.argmax()
        each = {node.index: (entries, vectors[weak])} if gains[weak] < _NEARLY_COLLINEAR else {}
        return Tally({"decrement": float(parts.sum())}, each=each)

    def slack(self, direction: Array) -> Tally:
        """How far the node could still move against `direction` within its own constraints."""
        metric = self.node.step.metric.diagonal
        centre = self.model - direction @ self.block / metric
        move = self.feasible_set.prox(centre, metric, 1e-9, 1000) - self.model
        return Tally({"slack": float(move @ (metric * move))})
