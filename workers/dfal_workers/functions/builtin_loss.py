"""A loss that kernels know by number, written once for both arrays and scalars."""

from abc import abstractmethod
from typing import Any, ClassVar

from dfal_workers.arrays import Array
from dfal_workers.functions.contracts import Loss

Terms = tuple[Any, Any, Any]
"""The value and its first two derivatives."""


class BuiltinLoss(Loss):
    code: ClassVar[int]
    of_residual: ClassVar[bool] = True
    """Whether it depends on prediction − y alone, so that the target can be centred."""

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = float(delta)

    @abstractmethod
    def terms(self, prediction: Array, y: Array) -> tuple[Array, Array, Array]: ...

    def smoothed(self, prediction: Array, y: Array, width: float) -> tuple[Array, Array, Array]:
        """The terms that Newton's method steps on, with any corner rounded over this width."""
        return self.terms(prediction, y)

    def value(self, prediction: Array, y: Array) -> Array:
        return self.terms(prediction, y)[0]

    def derivative(self, prediction: Array, y: Array) -> Array:
        return self.terms(prediction, y)[1]

    def curvature(self, prediction: Array, y: Array) -> Array:
        return self.terms(prediction, y)[2]
