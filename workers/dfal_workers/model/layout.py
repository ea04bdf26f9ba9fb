"""The shape of the solver's model, and the way between it and the user's units."""

from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.linear import used_columns
from dfal_workers.marks import AscendingBelow, Axes, TargetShift
from dfal_workers.records import Record

_ByCoefficient = Annotated[Array, Axes("coefficients")]


class ModelLayout(Record):
    """The solver's model z holds each coefficient times its unit, and last the intercept.

    A row a predicts target_mean + Σ (a − centre)·scale·z + scale[-1]·z[-1]. With several outputs,
    z holds the coefficients of one after another, and then all their intercepts.
    """

    units: _ByCoefficient
    mean: _ByCoefficient
    """Taken off each column. The intercept makes up for it."""
    alive: Annotated[Mask, Axes("size")]
    """The entries that some row can see."""
    far_from_zero: Annotated[Indices, AscendingBelow("coefficients")]
    """The columns whose mean dwarfs their spread, so that centring late would lose digits."""
    target_mean: TargetShift = 0.0
    bounds: tuple[_ByCoefficient, _ByCoefficient] | None = None
    """On the coefficients in the user's units, where dividing by a unit could round past one."""

    @classmethod
    def plain(cls, features: int, intercept: bool) -> Self:
        """With no centring and no scaling."""
        alive = np.append(np.ones(features, dtype=bool), intercept)
        return cls(np.ones(features), np.zeros(features), alive, np.zeros(0, np.intp))

    @property
    def size(self) -> int:
        return len(self.alive)

    @property
    def intercept_entries(self) -> Indices:
        return np.arange(len(self.units), self.size)

    @property
    def outputs(self) -> int:
        return self.size - len(self.units)

    @property
    def centre(self) -> Array:
        return np.asarray(self.mean * self.coefficients(self.alive))

    @property
    def scale(self) -> Array:
        return np.asarray(self.alive / self.join(self.units, 1.0))

    def centred_like(self, other: Self) -> Self:
        """For some of the other's rows. A column that is constant in those keeps its own mean."""
        mean = np.where(self.coefficients(self.alive), other.mean, self.mean)
        return replace(other, units=self.units, mean=mean, alive=self.alive & other.alive)

    def rescaled(self, z: Array, source: Self) -> Array:
        """The same model as z, which is in a layout that is centred alike."""
        return np.asarray(z * source.scale * self.join(self.units, 1.0) * self.alive)

    def unscaled(self) -> Self:
        """Centred alike, but with the coefficients in the columns' own units."""
        return replace(self, units=np.ones_like(self.units))

    def of_one_output(self) -> "ModelLayout":
        """Unscaled, and centred wherever any output is."""
        mean = self.mean[: len(self.mean) // self.outputs]
        far = self.far_from_zero
        seen = self.by_output(self.alive)[0].any(axis=0)
        return ModelLayout(np.ones(len(mean)), mean, np.append(seen, True), far[far < len(mean)])

    def join(self, coefficients: Array | float, intercepts: Array | float) -> Array:
        """A vector in the model's shape."""
        joined = np.empty(self.size)
        joined[: len(self.units)] = coefficients
        joined[len(self.units) :] = intercepts
        return joined

    def by_output(self, z: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Such a vector's part for the features, with a row for each output, and the rest."""
        return self.coefficients(z).reshape(self.outputs, -1), z[len(self.units) :]

    def coefficients(self, z: NDArray[Any]) -> NDArray[Any]:
        """The part of such a vector that belongs to the features."""
        return z[: len(self.units)]

    def in_user_units(self, z: Array) -> Array:
        """The coefficients and intercepts that apply to the columns as given."""
        coefficients = self.coefficients(z) / self.units + 0.0  # Turns −0 into 0.
        if self.bounds is not None:
            coefficients = coefficients.clip(*self.bounds)
        # Its terms may cancel, and the rounding of each would stay in every prediction.
        by_output = coefficients.reshape(self.outputs, -1)
        used = used_columns(by_output.T)
        means = self.mean.reshape(by_output.shape)[:, used]
        moved = np.vecdot(means.astype(np.longdouble), by_output[:, used])
        return self.join(coefficients, self.target_mean - moved + z[len(self.units) :])

    def as_penalised(self, given: Array) -> Array:
        """A model in the user's units, as the penalties see it."""
        return self.join(self.coefficients(given) * self.units, 0.0)
