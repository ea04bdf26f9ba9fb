"""A metric with its 95% interval."""

from statistics import NormalDist
from typing import NamedTuple

from dfal.driver.session import finite
from dfal.result.validation import Interval

LEVEL = 0.975
"""The quantile at an interval's upper end."""
Z = NormalDist().inv_cdf(LEVEL)


class Estimated(NamedTuple):
    value: float | None = None
    interval: Interval | None = None


Metrics = dict[str, Estimated]


def values_of(metrics: Metrics) -> dict[str, float | None]:
    return {name: each.value for name, each in metrics.items()}


def intervals_of(metrics: Metrics) -> dict[str, Interval]:
    return {name: each.interval for name, each in metrics.items() if each.interval is not None}


def with_error(value: float, error: float, degrees: int | None) -> Estimated:
    """value ± q·error, where q is a quantile of t with these degrees of freedom, or else normal."""
    from scipy.special import stdtrit

    reach = error * (Z if degrees is None else float(stdtrit(degrees, LEVEL)))
    interval = Interval(
        lower=finite(value - reach), upper=finite(value + reach), standard_error=finite(error)
    )
    return Estimated(finite(value), interval)
