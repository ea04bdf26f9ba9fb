"""What the solver asks of a loss."""

import math
from collections import namedtuple
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.model.definitions import Definition

Terms = tuple[Any, Any, Any]
"""For each row: the value, and its first two derivatives in the prediction t."""


class ShardLoss(Definition):
    """A smooth, convex, nonnegative function of all of a node's predictions: Σ weight·value."""

    binary: ClassVar[bool] = False
    """Whether the target is two classes, which arrive as -1 and +1."""
    of_residual: ClassVar[bool] = False
    """Whether it depends on t − y alone, so that the target can be centred."""
    of_margin: ClassVar[bool] = False
    """Whether it falls towards 0 for ever as y·t grows, so that classes can be separable."""
    quadratic: ClassVar[bool] = False
    separable: ClassVar[bool] = True
    """Whether each row's value depends on that row alone. If not, define `hessian_times`."""

    @property
    def curvature_bound(self) -> float:
        """On the Hessian, relative to the rows' weights. Gradient steps need a finite one."""
        return math.inf

    @property
    def corner(self) -> float:
        """The residual beyond which the loss is all but straight."""
        return math.inf

    def terms(self, t: Array, y: Array, weights: Array) -> Terms:
        """Each per unit of the row's weight."""
        raise NotImplementedError

    def first_order(self, t: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        return self.terms(t, y, weights)[:2]

    def hessian_times(self, t: Array, y: Array, weights: Array, change: Array) -> Array:
        """How a change of the predictions changes the weighted slopes."""
        raise NotImplementedError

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

    def smoothed(self, t: Array, y: Array, weights: Array, width: float) -> Terms:
        """The terms that Newton's method steps on, with any corner rounded over this width."""
        return self.terms(t, y, weights)

    def step_curvatures(self, t: Array, y: Array, weights: Array) -> Array:
        """A positive curvature for each row, with which local steps are safe."""
        return np.full(len(t), float(self.curvature_bound))


class RowLoss(ShardLoss):
    """A loss whose formula for one row is compiled into the passes over the rows.

    The two methods for a row must work on arrays and on single numbers. They may use the loss's
    parameters, NumPy, and functions marked as a `formula`.
    """

    Parameters: ClassVar[Any]
    """The named tuple that stands for the loss in a kernel. Each loss has a type of its own."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        names = [each.name for each in fields(cls)]
        kind = namedtuple(f"{cls.__name__}Parameters", names)  # type: ignore[misc]
        # Numba's cache finds the type again by this name.
        kind.__module__, kind.__qualname__ = cls.__module__, f"{cls.__qualname__}.Parameters"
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
