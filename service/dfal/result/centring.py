"""What a prediction's error needs beside the covariance, if columns lie far from zero."""

from dfal.result.base import Stored


class Centring(Stored):
    """The intercepts' covariances, had these means been taken off the features."""

    means: list[float]
    covariance: dict[str, dict[str, float | None]]
    """By intercept and term."""
