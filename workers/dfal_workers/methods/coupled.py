"""DFAL's nodes in the general form, where each owns its variables and one block of Σ A_i·x_i."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfal_workers.arrays import EPSILON, Array
from dfal_workers.model.conjugate_bound import ConjugateBound, unpenalised_entries
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.protocol.coupled import (
    Conjugates,
    CoupledMove,
    Decrement,
    Image,
    Proposal,
    Propose,
    Slack,
    StepCoupled,
)
from dfal_workers.steps.base import LocalStep
from dfal_workers.steps.expansion import LocalExpansion
from dfal_workers.steps.smooth import SmoothCost

_LARGEST_FACTOR = 512
_SAFE_STEP = 1.4
"""A margin on the Lipschitz constant, for the step that settles on a model."""
_NEARLY_COLLINEAR = 1e-3
"""The length of a combination of unit columns below which rounds hardly move along it."""


@dataclass
class Owner:
    """One node. It hears only the shared multiplier, and says only its part of sums."""

    number: int
    layout: ModelLayout
    smooth: SmoothCost
    step: LocalStep
    block: Array
    feasible_set: PenaltySum

    def __post_init__(self) -> None:
        self.restart(0.0)

    @cached_property
    def lipschitz(self) -> float:
        return self.smooth.lipschitz(self.step.metric.diagonal, _SAFE_STEP)

    def restart(self, variables: Array | float) -> Image:
        self.x = self._previous = self._anchor = self.layout.join(variables, 0.0)
        return Image(self.block @ self.x)

    def update(self, asked: StepCoupled) -> CoupledMove:
        step, sigma = self.step, asked.sigma
        if asked.fresh:
            self._anchor = self.x
        ahead = self.x + asked.momentum * (self.x - self._previous)
        self._previous, self.x = self.x, step.take(ahead, sigma, asked.multiplier @ self.block)
        mapping = (sigma + step.lipschitz) * (ahead - self.x)
        return CoupledMove(
            image=self.block @ self.x,
            residual=float(step.metric.squared_norms(mapping)),
            uphill=float(step.metric.apply(mapping) @ (self.x - self._previous)),
            moved=float(step.metric.squared_norms(self.x - self._anchor)),
        )


class Candidate:
    """A model near an owner's iterate that meets its own constraints, and the bound for it."""

    def __init__(self, owner: Owner, asked: Propose) -> None:
        self._owner, self._metric, penalty = owner, owner.step.metric.diagonal, owner.step.penalty
        self._expansion = LocalExpansion(owner.smooth, owner.x)
        slope = self._expansion.gradient + asked.multiplier @ owner.block
        stiffness = (asked.sigma + owner.step.lipschitz + owner.lipschitz) * self._metric
        centre = owner.x - slope / stiffness
        prox = penalty.prox(centre, stiffness, 1e-7, 100 * asked.effort)
        subgradient = penalty.subgradient(centre, stiffness, prox)
        self._residual, self._model = slope + subgradient, penalty.with_all_zeros(prox)
        self._bound = ConjugateBound(penalty, subgradient, -slope)

    def proposal(self) -> Proposal:
        owner, model, smooth = self._owner, self._model, self._owner.smooth
        penalty, sizes = owner.step.penalty, np.abs(smooth.y) + np.abs(smooth.predict(model))
        typical = np.full(len(model), 1e-3 * np.abs(model).max())
        violation, relative = penalty.violation(model, typical)
        return Proposal(
            objective=smooth.value(model) + penalty.value(model),
            image=owner.block @ model,
            reach=np.abs(owner.block) @ np.abs(model),
            residual=float(self._residual @ (self._residual / self._metric)),
            size=float(model @ (self._metric * model)),
            squared_sizes=smooth.loss.curvature_bound * float(smooth.weights @ sizes**2),
            unpenalised=int(unpenalised_entries(penalty).sum()),
            gauge=self._bound.gauge,
            violation=violation,
            relative_violation=relative,
            models={owner.number: owner.layout.coefficients(model)},
        )

    def conjugates(self, shrink: float) -> Conjugates:
        smooth = self._owner.smooth
        values = smooth.loss.conjugate(shrink * self._expansion.slopes, smooth.y)
        if values is None:
            return Conjugates(0.0, 1)
        return Conjugates(float(smooth.weights @ values) + self._bound.at(shrink), 0)

    def decrement(self) -> Decrement:
        """A small residual can hide a large gain where columns are nearly collinear."""
        owner, smooth = self._owner, self._owner.smooth
        entries = np.flatnonzero(~owner.step.penalty.touched())
        factor = np.zeros((0, len(entries)))
        if not (0 < len(entries) <= _LARGEST_FACTOR and smooth.count):
            return Decrement(0.0, {})
        for block in smooth.blocks(smooth.weights * self._expansion.curvatures, entries):
            factor = np.asarray(np.linalg.qr(np.vstack((factor, block)), mode="r"))
        lengths = np.linalg.norm(factor, axis=0).clip(1e-150)
        _, gains, vectors = np.linalg.svd(factor / lengths, full_matrices=False)
        gains[gains <= 4 * len(entries) * EPSILON] = np.inf
        parts = 0.5 * (vectors @ (self._residual[entries] / lengths) / gains) ** 2
        weak = parts.argmax()
        found = {owner.number: (entries, vectors[weak])} if gains[weak] < _NEARLY_COLLINEAR else {}
        return Decrement(float(parts.sum()), found)

    def slack(self, direction: Array) -> Slack:
        centre = self._model - direction @ self._owner.block / self._metric
        move = self._owner.feasible_set.prox(centre, self._metric, 1e-9, 1000) - self._model
        return Slack(float(move @ (self._metric * move)))
