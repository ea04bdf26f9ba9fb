"""The random-effects summary of independent estimates, as R's metafor::rma gives it.

Each estimate y is normal about μ, with its own variance v plus τ². So its weight is w = 1/(v + τ²).
"""

import math

import numpy as np

from dfal.result.terms import SiteEstimate, TermComparison
from dfal_workers.arrays import Array

_GRID = 200
"""Values of τ² between which maxima are sought. The likelihood can have more than one."""


def summary_of_sites(sites: dict[str, SiteEstimate]) -> TermComparison:
    """μ = Σ w·y/Σ w, with the variance 1/Σ w. Cochran's Q is Σ w·(y − μ)² at τ² = 0."""
    from scipy.special import chdtrc, ndtri

    counted = [site for site in sites.values() if site.left_out is None]
    if not counted:
        return TermComparison(sites=sites)
    y = np.array([site.estimate for site in counted])
    v = np.array([site.standard_error for site in counted]) ** 2
    degrees = len(counted) - 1
    tau2 = _reml(y, v) if degrees else 0.0
    weights = 1 / (v + tau2)
    mean = float(np.average(y, weights=weights))
    error = 1 / math.sqrt(weights.sum())
    width = error * float(ndtri(0.975))
    summary = TermComparison(
        estimate=mean, standard_error=error, lower=mean - width, upper=mean + width, sites=sites
    )
    if degrees:
        q = float(((y - np.average(y, weights=1 / v)) ** 2 / v).sum())
        summary.tau2 = tau2
        summary.q = q
        summary.q_p_value = float(chdtrc(degrees, q))
        summary.i2 = 1 - degrees / max(q, degrees)
    return summary


def _reml(y: Array, v: Array) -> float:
    """The τ² ≥ 0 with the least Σ log(v + τ²) + log Σ w + Σ w·(y − μ)²."""
    from scipy.optimize import brentq

    unit = float(v.min())
    y = y / math.sqrt(unit)
    v = v / unit

    def deviance(tau2: float) -> float:
        w = 1 / (v + tau2)
        residuals = y - w @ y / w.sum()
        return float(-np.log(w).sum() + np.log(w.sum()) + w @ residuals**2)

    def slope(tau2: float) -> float:
        w = 1 / (v + tau2)
        residuals = y - w @ y / w.sum()
        return float(w.sum() - w @ w / w.sum() - w**2 @ residuals**2)

    # Beyond this the weights are within a tenth of each other, and the slope is positive.
    largest = 10 * (v.max() + np.ptp(y) ** 2)
    grid = np.append(0.0, np.geomspace(0.01, largest, _GRID))
    falling = np.array([slope(tau2) < 0 for tau2 in grid])
    turns = np.flatnonzero(falling[:-1] & ~falling[1:])
    minima = [brentq(slope, grid[k], grid[k + 1]) for k in turns]
    return unit * float(min([0.0, *minima], key=deviance))
