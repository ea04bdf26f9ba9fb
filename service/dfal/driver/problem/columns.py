"""The pooled mean and spread of every column, and what floating point cannot fit of them."""

import numpy as np

from dfal.driver.network import Network
from dfal.driver.problem.shape import Shape
from dfal_workers.arrays import EPSILON, Array, Mask
from dfal_workers.data.names import some
from dfal_workers.errors import InputError, option
from dfal_workers.fixed_point import SMALLEST_SIZE
from dfal_workers.protocol.setup import Fold, SumColumns
from dfal_workers.records import Record

TOO_LARGE = 1e280
"""For a square. It leaves room for sums."""
_TOO_SMALL = 1e-120
"""For a number whose last digit must still have a square."""
_TOO_LARGE_ADVICE = "holds numbers too large to square; divide it by a constant"
_TOO_SMALL_ADVICE = "holds numbers too small to square; multiply it by a constant"
_LEAST_PENALTY = 1e-60
"""A weight that surely keeps the coefficient of such a column at 0."""
_VARIANCE_ERROR = 1e-8
"""Of a constant column's variance, relative to the square of its first mean's error."""


class Moments(Record):
    mean: Array
    spread: Array
    constant: Mask
    last_digit: Mask
    """Taken as constant, since no more than the last digit varies."""
    tiny: Mask

    def about(self, centre: Array | float) -> Array:
        """The root mean square."""
        return np.asarray(np.hypot(self.spread, self.mean - centre))


class Columns:
    """Of the rows that this fit trains on."""

    def __init__(self, names: list[str], weight: float, mean: Array, deviations: Array) -> None:
        """`mean` is a first estimate, about which the `deviations` were summed."""
        self._names = names
        self.weight = weight
        shift, squares, size = deviations / weight
        size = size + np.abs(mean)
        mean = mean + shift
        variance = squares - shift**2
        same = variance <= _VARIANCE_ERROR * shift**2
        constant = same | (variance <= (EPSILON * mean) ** 2)
        constant[-1] = same[-1]
        spread = np.sqrt(np.where(constant, 0.0, variance))
        parts = mean, spread, constant, constant & ~same, (size > 0) & (size < _TOO_SMALL)
        self.features = Moments(*(part[:-1] for part in parts))
        self.target = Moments(*(part[-1] for part in parts))
        for j in np.flatnonzero(~(np.abs(variance) < TOO_LARGE))[:1]:
            subject = f"column '{names[j]}'" if j < len(names) else "the target"
            raise InputError(f"{subject} {_TOO_LARGE_ADVICE}")
        if self.target.tiny:
            raise InputError(f"the target {_TOO_SMALL_ADVICE}")

    def refuse_tiny(self, penalty_weights: Array) -> None:
        for j in np.flatnonzero(self.features.tiny & (penalty_weights < _LEAST_PENALTY))[:1]:
            leave = f"or leave it out{option('exclude', lead=' with ')}"
            raise InputError(f"column '{self._names[j]}' {_TOO_SMALL_ADVICE}, {leave}")

    def warnings(self) -> list[str]:
        found = ["the target is the same in every row"] if self.target.constant else []
        if names := {self._names[j]: None for j in np.flatnonzero(self.features.last_digit)}:
            found.append(
                f"column {some(names)} varies only in its last digit, so it counts as constant"
            )
        return found


def pool_columns(network: Network, shape: Shape, folds: list[Fold | None]) -> list[Columns]:
    """Two sums serve all the folds. The columns come once for each output."""
    sums = network.total(SumColumns(folds))
    if not (sums.weight > 0).all():
        cause = "a fold has them all" if any(folds) else "no node has a row of positive weight"
        raise InputError(f"there are no rows to fit: {cause}")
    means = sums.columns / sums.weight[:, None]
    deviations = network.total(SumColumns(folds, means)).columns
    if network.masked:
        _refuse_too_small_for_masks(shape.features, sums.weight, deviations[:, -1], means)
    copies = np.append(np.tile(np.arange(len(shape.features)), shape.outputs), -1)
    parts = sums.weight.tolist(), means[..., copies], deviations[..., copies]
    return [Columns(shape.features * shape.outputs, *each) for each in zip(*parts, strict=True)]


def _refuse_too_small_for_masks(
    names: list[str], weights: Array, deviations: Array, means: Array
) -> None:
    """With a row for each fold. Masked sums have a fixed last digit, but never round to zero."""
    sizes = np.column_stack((deviations / weights[:, None] + np.abs(means), weights))
    subjects = [*(f"column '{name}'" for name in names), "the target", "the column of weights"]
    for j in np.flatnonzero(((sizes > 0) & (sizes < SMALLEST_SIZE)).any(axis=0))[:1]:
        raise InputError(
            f"{subjects[j]} holds numbers too small for masked sums; multiply it by a constant"
        )
