"""Polynomials that are orthogonal over the pooled rows, and restricted cubic splines."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.errors import InputError, option

_ROUNDING = 1e-12
"""Of the mean. A smaller spread is that of a constant."""
_EXHAUSTED = 1e-7
"""Of the spread. A smaller norm is that of a polynomial with a root at every value."""


@dataclass(frozen=True)
class Recurrence:
    """q₀ = 1 and bₖ₊₁qₖ₊₁ = (x − aₖ)qₖ − bₖqₖ₋₁, where each qₖ has a mean square of 1.

    This is the procedure of Stieltjes. R's poly() is qₖ/√n, and scale() is q₁·√((n − 1)/n).
    """

    rows: float = 0.0
    centres: tuple[float, ...] = ()
    """a₀, a₁, …"""
    norms: tuple[float, ...] = ()
    """b₁, b₂, … While it is being found, the last is still lacking."""

    def reaches(self, degree: int) -> bool:
        is_long_enough = min(len(self.centres), len(self.norms)) >= degree
        return is_long_enough and self.rows > 1 and all(norm > 0 for norm in self.norms)

    def to_json(self) -> dict[str, Any]:
        return {"rows": self.rows, "centres": list(self.centres), "norms": list(self.norms)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Recurrence":
        centres, norms = (tuple(map(float, stored[key])) for key in ("centres", "norms"))
        return cls(float(stored["rows"]), centres, norms)

    def values(self, x: Array, degree: int) -> list[Array]:
        """q₀ to that degree. Without its norm, the last is bₖqₖ."""
        norms = [0.0, *self.norms, 1.0]
        found = [np.zeros(len(x)), np.ones(len(x))]
        for k in range(degree):
            found.append(((x - self.centres[k]) * found[-1] - norms[k] * found[-2]) / norms[k + 1])
        return found[1:]

    def next_sums(self, x: Array, degree: int) -> Array:
        """Σr² and Σ(x − a₀)r² for r = bₖqₖ. At the last degree, the second is not needed."""
        k = len(self.centres)
        squares = self.values(x, k)[-1] ** 2
        about = self.centres[0] if k else 0.0
        return np.array([squares.sum(), (x - about) @ squares if k < degree else 0.0])


def find_recurrences(
    degrees: Mapping[str, int], total: Callable[[dict[str, Recurrence]], Array]
) -> dict[str, Recurrence]:
    """By column. `total` adds up `next_sums` over all sites, with a row for each column."""
    found = dict.fromkeys(degrees, Recurrence())
    for k in range(max(degrees.values(), default=-1) + 1):
        asked = {name: found[name] for name, degree in degrees.items() if degree >= k}
        for name, (squares, moment) in zip(asked, total(asked).tolist(), strict=True):
            found[name] = _extended(found[name], name, squares, moment, k == degrees[name])
    return found


def _extended(
    known: Recurrence, name: str, squares: float, moment: float, ends: bool
) -> Recurrence:
    if not math.isfinite(squares + moment):
        raise InputError(f"column '{name}' holds numbers too large for scale() or poly()")
    if not known.centres:
        return Recurrence(squares, (moment / squares,))
    norm = math.sqrt(squares / known.rows)
    least = _EXHAUSTED * known.norms[0] if known.norms else _ROUNDING * abs(known.centres[0])
    if norm <= least:
        count = len(known.centres)
        fault = f"has only {count} different values" if known.norms else "is constant"
        advice = f"give poly() a degree below {count}" if known.norms else "leave it out"
        raise InputError(f"{option('formula')}: column '{name}' {fault}; {advice}")
    centres = known.centres if ends else (*known.centres, known.centres[0] + moment / squares)
    return Recurrence(known.rows, centres, (*known.norms, norm))


def restricted_cubic_spline(x: Array, knots: Sequence[float]) -> list[Array]:
    """x, then for each knot t but the last two, u and v:

        [(x − t)₊³ − (x − u)₊³(v − t)/(v − u) + (x − v)₊³(u − t)/(v − u)] / (v − t₁)²

    This is the basis of Harrell's rcs(), which is linear beyond the outer knots.
    """
    *inner, u, v = knots
    width = v - knots[0]

    def cubed(knot: float) -> Array:
        return np.asarray(width * (np.maximum(x - knot, 0) / width) ** 3)

    at_u = cubed(u) / (v - u)
    at_v = cubed(v) / (v - u)
    return [x, *(cubed(t) - at_u * (v - t) + at_v * (u - t) for t in inner)]
