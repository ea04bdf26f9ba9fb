"""A Cox model's baseline hazard."""

from dfal.result.base import Stored


class Baseline(Stored):
    times: list[float]
