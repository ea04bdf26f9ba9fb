"""Groups of about equal size by predicted risk, and what was observed in each."""

import math

import numpy as np

from dfal.driver.network import Network
from dfal.driver.session import finite
from dfal.result.validation import Interval, RiskGroup
from dfal.studies.validate.estimates import LEVEL, Estimated, Z
from dfal_workers.arrays import Array
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.protocol.validation import (
    MOST_COUNTS,
    MOST_GROUPS,
    CountPredictions,
    OutcomeSums,
)

_FIRST_BINS = 256
_PARTS = 64
"""Into which a further count cuts a bin that holds a decile."""
_LEAST_ROWS = 5
"""Of a group, on average. With fewer rows there are fewer groups."""


def group_edges(network: Network, centre: float, spread: float) -> Array:
    """Near the deciles of the pooled predictions, which lie about `spread` around `centre`.

    Bins are cut on the scale of arctan((t − centre)/spread), where even the outer ones have ends.
    """
    angles = np.linspace(-np.pi / 2, np.pi / 2, _FIRST_BINS + 1)
    for _ in range(MOST_COUNTS):
        edges, first = np.unique(centre + spread * np.tan(angles[1:-1]), return_index=True)
        angles = np.concatenate((angles[:1], angles[1:-1][first], angles[-1:]))
        counts = network.total(CountPredictions(edges)).rows
        up_to = counts.cumsum()
        groups = min(MOST_GROUPS, max(int(up_to[-1]) // _LEAST_ROWS, 1))
        ranks = np.ceil(up_to[-1] * np.arange(1, groups) / groups)
        holding = up_to.searchsorted(ranks)
        if (up_to[holding] == ranks).all():
            break
        crowded = np.unique(holding)
        angles = np.union1d(angles, np.linspace(angles[crowded], angles[crowded + 1], _PARTS + 1))
    nearest = np.unique(np.abs(up_to[:-1, None] - ranks).argmin(axis=0))
    return np.asarray(edges[nearest[(up_to[nearest] > 0) & (up_to[nearest] < up_to[-1])]])


def risk_group(loss: ShardLoss, sums: OutcomeSums) -> RiskGroup:
    lower, upper = _interval_of_mean(loss, sums)
    return RiskGroup(
        rows=round(sums.rows),
        predicted=finite(sums.predicted / sums.weight),
        observed=finite(sums.observed / sums.weight),
        lower=finite(lower),
        upper=finite(upper),
    )


def observed_over_expected(group: RiskGroup) -> Estimated:
    """The expected mean counts as known, so the interval is that of the observed one over it."""
    if not group.predicted or group.observed is None:
        return Estimated()
    ratio, lower, upper = (
        None if value is None else finite(value / group.predicted)
        for value in (group.observed, group.lower, group.upper)
    )
    return Estimated(ratio, Interval(lower=lower, upper=upper))


def _interval_of_mean(loss: ShardLoss, sums: OutcomeSums) -> tuple[float, float]:
    """Weights count as they do in R's glm."""
    if loss.dispersed:
        lower, upper = _student(sums)
        return max(lower, 0.0) if loss.link == "log" else lower, upper
    if loss.link == "logit":
        return _wilson(sums.observed, sums.weight)
    return _garwood(sums.observed, sums.weight)


def _wilson(successes: float, trials: float) -> tuple[float, float]:
    """(k + z²/2 ± z·√(k·(n − k)/n + z²/4))/(n + z²), for k of n, after Wilson (1927)."""
    centre = successes + Z**2 / 2
    reach = Z * math.sqrt(max(successes * (trials - successes), 0.0) / trials + Z**2 / 4)
    return max((centre - reach) / (trials + Z**2), 0.0), min(
        (centre + reach) / (trials + Z**2), 1.0
    )


def _garwood(count: float, weight: float) -> tuple[float, float]:
    """Quantiles of Γ(k) and Γ(k + 1) bound the mean of a Poisson count k, after Garwood (1936)."""
    from scipy.special import gammaincinv

    lower = gammaincinv(count, 1 - LEVEL) if count > 0 else 0.0
    return float(lower / weight), float(gammaincinv(count + 1, LEVEL) / weight)


def _student(sums: OutcomeSums) -> tuple[float, float]:
    """ȳ ± t·s/√Σw, where s² = Σ w·(r − r̄)²/(n − 1) is the variance of the residuals r."""
    from scipy.special import stdtrit

    if sums.rows < 2:
        return math.nan, math.nan
    bias = sums.observed - sums.predicted
    variance = max(sums.squared_error - bias * (bias / sums.weight), 0.0) / (sums.rows - 1)
    reach = float(stdtrit(sums.rows - 1, LEVEL)) * math.sqrt(variance / sums.weight)
    mean = sums.observed / sums.weight
    return mean - reach, mean + reach
