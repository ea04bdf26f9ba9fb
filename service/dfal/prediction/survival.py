"""Survival at stated times, from a Cox model's stored baseline."""

from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np

from dfal.prediction.stored import loss_of
from dfal.result import Result
from dfal.result.baseline import Baseline, time_text
from dfal_workers.data.design.scoring import Scores
from dfal_workers.data.names import some
from dfal_workers.data.targets.base import or_null
from dfal_workers.errors import InputError, option

_TIMES = option("times")


class SurvivalQuery(NamedTuple):
    baseline: Baseline
    site: str | None
    times: list[float]


def survival_query(result: Result, site: str | None, times: Iterable[float]) -> SurvivalQuery:
    """Refuses what the result cannot answer."""
    if not loss_of(result).target.own_baseline:
        raise InputError(f"{_TIMES} is for a Cox model, which this is not")
    if (baseline := result.baseline) is None:
        raise InputError(f"the result holds no baseline hazard; fit again, with {_TIMES}")
    return SurvivalQuery(baseline, _site(baseline, site), _stored_times(baseline, times))


def _site(baseline: Baseline, site: str | None) -> str | None:
    """A shared baseline serves any site, and a single site's need not be named."""
    sites = baseline.sites
    if not sites or site in sites:
        return site
    if site is None and len(sites) == 1:
        return sites[0]
    fault = "each site has a baseline hazard of its own"
    raise InputError(f"{fault}, so set {option('site')} to one of {some(sites, 20)}")


def _stored_times(baseline: Baseline, asked: Iterable[float]) -> list[float]:
    times = list(asked) if isinstance(asked, Iterable) else []
    if not times or any(isinstance(time, bool) or not isinstance(time, Real) for time in times):
        raise InputError(f"{_TIMES} must list one or more numbers")
    for time in times:
        if time not in baseline.times:
            stored = ", ".join(map(time_text, baseline.times))
            raise InputError(
                f"the result holds no baseline at the time {time_text(time)}; set {_TIMES} to "
                f"some of {stored}, or fit again with that time"
            )
    return times


def survival_of(
    asked: SurvivalQuery, scores: Scores, warnings: list[str]
) -> dict[str, list[float | None]]:
    """S(t) = exp(−H₀(t)·exp(η)) by time and row, with the H₀ of the row's stratum."""
    predictors = scores.values[:, 0]
    strata, places = np.unique(scores.strata, return_inverse=True)
    survival = {}
    lacking = np.zeros(len(predictors), dtype=np.bool_)
    null_times = {}
    for time in asked.times:
        logs = [asked.baseline.log_cumulative_hazard(asked.site, k, time) for k in strata.tolist()]
        with np.errstate(over="ignore"):
            values = np.exp(-np.exp(np.array(logs)[places] + predictors))
        survival[time_text(time)] = or_null(values)
        if (unknown := np.isnan(values) & ~np.isnan(predictors)).any():
            lacking |= unknown
            null_times[time] = time_text(time)
    if null_times:
        warnings.append(
            f"{lacking.sum()} of {len(lacking)} rows have no survival at "
            f"{some(null_times.values())}: their site and stratum have no rows that were followed "
            "so long, or a policy withheld the baseline"
        )
    return survival
