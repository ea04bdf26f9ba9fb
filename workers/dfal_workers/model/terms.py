"""Penalties and constraints, tied to positions in the model."""

from dataclasses import replace
from typing import Self

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.model.penalties.base import TermPenalty
from dfal_workers.records import Record


class Weighted(Record):
    """weight · penalty(x[index])."""

    penalty: TermPenalty
    index: Indices
    weight: float
    factors: Array | float = 1.0
    """On each entry's weight, if the penalty is entrywise. They are positive."""


class Box(Record):
    """lower ≤ x[index] ≤ upper."""

    index: Indices
    lower: Array
    upper: Array

    @classmethod
    def at_zero(cls, index: Indices) -> Self:
        return cls(index, np.zeros(len(index)), np.zeros(len(index)))


class Cone(Record):
    """matrix·x[index] − offset ∈ cone."""

    cone: str
    index: Indices
    matrix: Array
    offset: Array


Term = Weighted | Box | Cone


def scaled(terms: list[Term], factor: float) -> list[Term]:
    """Multiply the penalties. Constraints stay as they are."""
    return [replace(t, weight=t.weight * factor) if isinstance(t, Weighted) else t for t in terms]
