"""What the solver asks of a loss."""

import math
from collections import namedtuple
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.targets.base import Target
from dfal_workers.data.targets.number import Number
from dfal_workers.model.definitions import Definition

Terms = tuple[Any, Any, Any]
"""For each row: the value, and its first two derivatives in the prediction t."""


class FenchelGap(NamedTuple):
    """Of the slopes u = gradient + Hessian·change, at the predictions t."""

    gap: float
    """At least loss(t) + loss*(u) − u·t."""
    fall: float
    """The largest share by which any probability falls. Beyond 1 the gap is infinite."""


class ShardLoss(Definition):
    """A convex, nonnegative function of all of a node's predictions: Σ weight·value."""

    target: ClassVar[Target] = Number()
    """What y is: how it is read and encoded, scored and predicted."""
    link: ClassVar[str] = "identity"
    ratio: ClassVar[str | None] = None
    """What the exponential of a coefficient is called."""
    likelihood: ClassVar[bool] = False
    """Whether it is half a deviance, so that a fit has standard errors."""
    dispersed: ClassVar[bool] = False
    """Whether that likelihood has a dispersion to estimate."""
    counts: ClassVar[bool] = False
    """Whether it fixes the variance of a count, which real counts often exceed."""
    of_residual: ClassVar[bool] = False
    """Whether it depends on t − y alone, so that the target can be centred."""
    of_margin: ClassVar[bool] = False
    """Whether no model fits a row exactly, so that a small loss is never just rounding."""
    recedes: ClassVar[bool] = False
    """Whether it can fall for ever along a direction, so that no model is best. See `margins`."""
    quadratic: ClassVar[bool] = False
    separable: ClassVar[bool] = True
    """Whether each row's value depends on that row alone. If not, define `hessian_times`."""
    joins: ClassVar[bool] = False
    """If not separable: whether several nodes' rows can pass for one shard's. See `joined`."""

    @property
    def curvature_bound(self) -> float:
        """On the Hessian, relative to the rows' weights. Gradient steps need a finite one."""
        return math.inf

    @property
    def linear_beyond(self) -> float:
        """The residual beyond which the loss is all but straight. At 0, it has a kink."""
        return math.inf

    @property
    def tail_share(self) -> float:
        """The share of the rows that a fit leaves on its thinner side."""
        return 0.5

    @property
    def has_dual(self) -> bool:
        """Whether a gap can be proven."""
        if self.separable:
            return self.conjugate(np.zeros(1), np.ones(1)) is not None
        return type(self).fenchel_gap is not ShardLoss.fenchel_gap

    def terms(self, t: Array, y: Array, weights: Array) -> Terms:
        """Each per unit of the row's weight."""
        raise NotImplementedError

    def first_order(self, t: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        return self.terms(t, y, weights)[:2]

    def derivatives(self, t: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        return self.terms(t, y, weights)[1:]

    def hessian_times(self, t: Array, y: Array, weights: Array, change: Array) -> Array:
        """How a change of the predictions changes the weighted slopes."""
        raise NotImplementedError

    def joined(self, targets: list[Array]) -> Array:
        """Several nodes' targets as one shard's, with the sum of their losses as its loss."""
        return np.concatenate(targets)

    def centred(self, t: Array, y: Array, change: Array) -> Array:
        """The change less a part that leaves the loss as it is, and would cancel digits away."""
        return change

    def gram(self, t: Array, y: Array, weights: Array, columns: Array, outputs: Indices) -> Array:
        """The Hessian between changes, each a row of `columns` on one output. Outputs ascend."""
        responses = [self.hessian_times(t, y, weights, column) for column in columns]
        return np.asarray(columns @ np.reshape(responses, columns.shape).T)

    def fenchel_gap(self, t: Array, y: Array, weights: Array, change: Array) -> FenchelGap | None:
        """What `conjugate` would give, for a loss that is not separable."""
        return None

    def conjugate(self, slope: Array, y: Array) -> Array | None:
        """Of each row's value, if separable. It may be inf. Without it, the gap is an estimate."""
        return None

    def start(self, mean: float) -> float | None:
        """An intercept to start from, for a target with this mean. With None, one is sought."""
        return mean if self.of_residual else None

    @staticmethod
    def inverse_link(t: Array) -> Array:
        """The fitted value, or the probability of the positive class."""
        return t

    def recession(self, y: Array) -> Array:
        """For each row, the sign of a change along which its loss falls for ever, or 0."""
        raise NotImplementedError

    def margins(self, change: Array, y: Array, weights: Array) -> Array:
        """If none is negative and some are positive, the loss falls for ever along this change."""
        signs = self.recession(y)
        return np.asarray(np.where(signs != 0, signs * change, -np.abs(change))[weights > 0])

    def held_out(self, t: Array, y: Array, weights: Array, training: Array) -> Array:
        """Terms that add up to the loss of the rows that have no `training` weight."""
        held = weights - training
        return np.where(held > 0, held * self.first_order(t, y, weights)[0], 0.0)

    def information(self, t: Array, y: Array, weights: Array) -> Array:
        """Fisher's: the curvatures that the model expects."""
        return np.asarray(self.terms(t, y, weights)[2])

    def row_scores(
        self, t: Array, y: Array, weights: Array, columns: Array, outputs: Indices
    ) -> Array:
        """Each row's influence on the gradient along such changes as in `gram`."""
        factors = np.where(weights > 0, weights * self.first_order(t, y, weights)[1], 0.0)
        return np.asarray(columns * factors.reshape(-1, columns.shape[1])[outputs])

    def likelihood_constant(self, y: Array, weights: Array) -> float:
        """The rows' part of the log likelihood that no model changes."""
        return 0.0

    def log_likelihood(self, deviance: float, weight: float, rows: int) -> float:
        """The rest of it, as R's glm counts weights and the dispersion."""
        return -deviance / 2

    def smoothed(self, t: Array, y: Array, weights: Array, width: Any) -> Terms:
        """The terms that Newton's method steps on, with any kink rounded over this width."""
        return self.terms(t, y, weights)

    def step_curvatures(self, t: Array, y: Array, weights: Array) -> Array:
        """A positive curvature for each row, with which local steps are safe."""
        return np.full(len(t), float(self.curvature_bound))


class RowLoss(ShardLoss):
    """A loss whose formula for one row is compiled into the passes over the rows.

    The two methods for a row must work on arrays and on single numbers. They may use the loss's
    parameters, NumPy, and functions marked as a `formula`. So they cannot branch, and multiply
    by a comparison instead.
    """

    Parameters: ClassVar[Any]
    """The named tuple that stands for the loss in a kernel. Each loss has a type of its own."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        names = [each.name for each in fields(cls)]
        kind = namedtuple(f"{cls.__name__}Parameters", names)  # type: ignore[misc]
        # Numba's cache finds the type again by this name.
        kind.__module__ = cls.__module__
        kind.__qualname__ = f"{cls.__qualname__}.Parameters"
        cls.Parameters = kind
        cls.Parameters.loss = cls

    def row_terms(self, t: Any, y: Any) -> Terms:
        raise NotImplementedError

    def row_prox(self, y: float, centre: float, step: float) -> float:
        """The slope at the t with t + step·slope(t) = centre. Optional: for a closed form."""
        raise NotImplementedError

    def terms(self, t: Array, y: Array, weights: Array) -> Terms:
        return self.row_terms(t, y)

    def step_curvatures(self, t: Array, y: Array, weights: Array) -> Array:
        value, slope, curvature = self.row_terms(t, y)
        # Where the loss is straight, keep part of the curvature of the parabola through its foot.
        secant = slope**2 / np.maximum(2 * value, 1e-300)
        return np.asarray(np.maximum(curvature, 0.2 * secant).clip(1e-12))
