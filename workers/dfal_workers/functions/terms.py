"""Penalties and constraints, tied to positions in the model."""

from dataclasses import dataclass, replace

from dfal_workers.arrays import Array, Indices
from dfal_workers.functions.contracts import Penalty


@dataclass(frozen=True)
class Weighted:
    """weight · penalty(x[index])."""

    penalty: Penalty
    index: Indices
    weight: float


@dataclass(frozen=True)
class Box:
    """lower ≤ x[index] ≤ upper."""

    index: Indices
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Cone:
    """matrix·x[index] − offset ∈ cone."""

    cone: str
    index: Indices
    matrix: Array
    offset: Array


Term = Weighted | Box | Cone


def scaled(terms: list[Term], factor: float) -> list[Term]:
    """Multiply the penalties. Constraints stay as they are."""
    return [replace(t, weight=t.weight * factor) if isinstance(t, Weighted) else t for t in terms]
