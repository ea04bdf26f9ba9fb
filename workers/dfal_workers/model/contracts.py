"""What a user's own loss or penalty must provide. These are `dfal.Loss` and `dfal.Penalty`."""

from abc import ABC, abstractmethod

from dfal_workers.arrays import Array


class Loss(ABC):
    """A smooth, convex, nonnegative function of one row's prediction. Methods work row by row."""

    curvature_bound: float = 1.0
    """An upper bound on the second derivative."""

    binary: bool = False
    """Whether targets are two classes, which arrive as -1 and +1."""

    @abstractmethod
    def value(self, prediction: Array, y: Array) -> Array: ...

    @abstractmethod
    def derivative(self, prediction: Array, y: Array) -> Array: ...

    def curvature(self, prediction: Array, y: Array) -> Array:
        """The second derivative. It only steers the solver, so a difference quotient will do."""
        step = 1e-6 * (1 + abs(prediction))
        rise = self.derivative(prediction + step, y) - self.derivative(prediction - step, y)
        return (rise / (2 * step)).clip(0, self.curvature_bound)

    def conjugate(self, slope: Array, y: Array) -> Array | None:
        """sup over t of slope·t − value(t, y), which may be inf. Without it there is no gap."""
        return None


class Penalty(ABC):
    """A convex, nonnegative, finite function of the coefficients."""

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def prox(self, x: Array, step: float) -> Array:
        """The v that minimises step·value(v) + ‖v − x‖²/2."""

    def dual_norm(self, slope: Array) -> float | None:
        """If the penalty is a norm, its dual norm. That gives a gap on wide data too."""
        return None
