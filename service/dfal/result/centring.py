"""What a prediction's error needs beside the covariance, if columns lie far from zero."""

from dfal.result.base import ResultPart

MOST_COVARIED = 300
"""The covariance of more terms would add many megabytes to a result."""


class Centring(ResultPart):
    """The intercepts' covariances, had these means been taken off the features."""

    means: list[float]
    covariance: dict[str, dict[str, float | None]]
    """By intercept and term."""
