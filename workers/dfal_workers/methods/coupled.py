"""DFAL's nodes in the general form, where each owns its variables and one block of Σ A_i·x_i."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.methods.local_steps.base import LocalStep
from dfal_workers.model.conjugate_bound import ConjugateBound
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.protocol import coupled as protocol
from dfal_workers.sums.expansion import LocalExpansion
from dfal_workers.sums.smooth import SmoothCost

_SAFE_STEP = 1.4
"""A margin on the Lipschitz constant, for the step that settles on a model."""
_PROX_ACCURACY = 1e-7
"""That step's prox is far more exact than a round's, as its model must meet the constraints."""
_PROX_STEPS = 100
"""For each unit of effort, so that an early check of a slow prox stays cheap."""
_TYPICAL_SHARE = 1e-3
"""Of the largest entry. A violation is judged as if no entry were smaller."""


@dataclass
class Owner:
    """One node. It hears only the shared multiplier, and says only its part of sums."""

    number: int
    smooth: SmoothCost
    step: LocalStep
    block: Array
    feasible_set: PenaltySum

    def __post_init__(self) -> None:
        self.restart(0.0)

    @cached_property
    def lipschitz(self) -> float:
        return self.smooth.lipschitz(self.step.metric.diagonal, _SAFE_STEP)

    def restart(self, variables: Array | float) -> protocol.Image:
        self.x = self._previous = self._anchor = self.smooth.layout.join(variables, 0.0)
        return protocol.Image(self.block @ self.x)

    def update(self, asked: protocol.StepCoupled) -> protocol.CoupledMove:
        """One round of MS-APG, with the driver's multiplier ν:

        x̄ = x + momentum·(x − x_before)
        x ← argmin_x  F_i(x) + νᵀA_i·x + (σ/2)‖x − x̄‖²_M
        """
        step = self.step
        sigma = asked.sigma
        if asked.fresh:
            self._anchor = self.x
        extrapolated = self.x + asked.momentum * (self.x - self._previous)
        self._previous = self.x
        self.x = step.take(extrapolated, sigma, asked.multiplier @ self.block)
        mapping = (sigma + step.lipschitz) * (extrapolated - self.x)
        return protocol.CoupledMove(
            image=self.block @ self.x,
            residual=float(step.metric.squared_norms(mapping)),
            uphill=float(step.metric.apply(mapping) @ (self.x - self._previous)),
            moved=float(step.metric.squared_norms(self.x - self._anchor)),
        )


class Candidate:
    """One prox-gradient step on F_i(x) + νᵀA_i·x from an owner's iterate, and the bound for it.

    That gives a model that meets the node's own constraints, and a subgradient s of its penalties.
    The residual, gradient + A_iᵀν + s, is 0 at the optimum.
    """

    def __init__(self, owner: Owner, asked: protocol.Propose) -> None:
        self.owner = owner
        self.metric = owner.step.metric.diagonal
        penalty = owner.step.penalty
        owner.smooth.steepness.refuse_if_too_steep(owner.x)
        self.expansion = LocalExpansion(owner.smooth, owner.x)
        slope = self.expansion.gradient + asked.multiplier @ owner.block
        curvature = (asked.sigma + owner.step.lipschitz + owner.lipschitz) * self.metric
        centre = owner.x - slope / curvature
        prox = penalty.prox(centre, curvature, _PROX_ACCURACY, _PROX_STEPS * asked.effort)
        subgradient = penalty.subgradient(centre, curvature, prox)
        self.residual = slope + subgradient
        self.model = penalty.with_all_zeros(prox)
        owner.smooth.steepness.refuse_if_too_steep(self.model)
        self.bound = ConjugateBound(penalty, subgradient, -slope)

    def proposal(self) -> protocol.Proposal:
        owner = self.owner
        model = self.model
        smooth = self.owner.smooth
        penalty = owner.step.penalty
        sizes = np.abs(smooth.y) + np.abs(smooth.predict(model))
        typical = np.full(len(model), _TYPICAL_SHARE * np.abs(model).max())
        violation, relative = penalty.violation(model, typical)
        return protocol.Proposal(
            objective=smooth.value(model) + penalty.value(model),
            image=owner.block @ model,
            reach=np.abs(owner.block) @ np.abs(model),
            residual=float(self.residual @ (self.residual / self.metric)),
            size=float(model @ (self.metric * model)),
            squared_sizes=smooth.loss.curvature_bound * float(smooth.weights @ sizes**2),
            unpenalised=int(penalty.unpenalised().sum()),
            gauge=self.bound.gauge,
            violation=violation,
            relative_violation=relative,
            models={owner.number: smooth.layout.coefficients(model)},
        )
