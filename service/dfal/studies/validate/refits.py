"""The calibration slope and intercept, after Cox (1958): two fits on the linear predictor η.

The slope is b in the model a + b·η. The intercept is a in the model a + η.
"""

import math
from dataclasses import replace

import numpy as np

from dfal.driver.loss.requests import Expansion
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.shape import INTERCEPT
from dfal.result.terms import SiteEstimate
from dfal.studies.statistics.inference import Kind, covariance_at
from dfal.studies.statistics.polishing import polish
from dfal.studies.statistics.site_comparison import compare_sites
from dfal.studies.validate.estimates import Estimated, with_error
from dfal_workers.arrays import Array, Indices

_SLOPE = 0
_INTERCEPT = 1
"""The entries of the model."""
_AT_REST = 1e-4
"""Of a logarithm. Where no model is best, each of Newton's steps moves the predictions by more."""
_FLAT = 1e-11
"""Of the curvature at the start. Less is left only of a loss that falls for ever."""


class NoOptimumError(Exception):
    """The message says why."""


class Refit:
    def __init__(self, problem: Problem, start: Array, entries: Indices) -> None:
        """Only these entries move, and the first is the one to report. Raises `NoOptimumError`."""
        self._problem = replace(problem, start=start)
        self._entries = entries
        self._best = polish(problem, start, entries)
        _require_optimum(problem, self._best)
        kind: Kind = "robust" if problem.data.fractional_weights else "model"
        self._covariance = covariance_at(problem, self._best, entries, kind, [])

    def pooled(self) -> Estimated:
        value = self._problem.layout.in_user_units(self._best.z)[self._entries[0]]
        reach = self._covariance.root[0]
        error = np.sqrt(reach @ self._covariance.middle @ reach)
        return with_error(float(value), float(error), self._degrees(self._covariance.sums.rows))

    def by_site(self) -> dict[str, Estimated | str]:
        """Each site's own, or the reason why it has none."""
        problem = self._problem
        pooled = self._covariance
        # The sites step along `root`, so an entry that has no part in it stays at the start.
        alive = np.flatnonzero(problem.layout.alive)
        placing = np.equal.outer(alive, self._entries).astype(float)
        lengths = placing @ pooled.lengths + ~placing.any(axis=1)
        widened = pooled._replace(
            root=placing @ pooled.root, flat=placing @ pooled.flat, lengths=lengths
        )
        term = problem.features[_SLOPE] if _SLOPE in self._entries else INTERCEPT
        sites = compare_sites(problem, widened, self._best.loss, [])[term].sites
        return {site: self._of_site(site, own) for site, own in sites.items()}

    def _of_site(self, site: str, own: SiteEstimate) -> Estimated | str:
        if own.estimate is None or own.standard_error is None:
            return own.left_out or "it has no estimate"
        degrees = self._degrees(self._problem.data.site_rows[site])
        return with_error(own.estimate, own.standard_error, degrees)

    def _degrees(self, rows: int) -> int | None:
        """Of the t distribution, if the dispersion is estimated."""
        return rows - len(self._entries) if self._problem.data.losses[0].dispersed else None


def slope_refit(problem: Problem) -> Refit:
    if not problem.layout.alive[_SLOPE]:
        raise NoOptimumError("the model predicts the same for all the rows")
    return Refit(problem, problem.start, np.flatnonzero(problem.layout.alive))


def intercept_refit(problem: Problem, mean_predicted: float | None) -> Refit:
    """Under a log link it starts at log(observed/expected), which is Poisson's optimum."""
    start = problem.start.copy()
    start[_SLOPE] = 1.0
    if problem.data.losses[0].link == "log" and mean_predicted:
        ratio = float(problem.columns.target.mean) / mean_predicted
        start[_INTERCEPT] = math.log(ratio) + problem.layout.mean[_SLOPE]
    return Refit(problem, start, np.array([_INTERCEPT]))


def _require_optimum(problem: Problem, at: Expansion) -> None:
    """One more step H⁻¹g must leave the predictions where they are."""
    if not (math.isfinite(at.loss) and np.isfinite(at.hessian).all()):
        raise NoOptimumError("the predictions overflow, or are too steep for a site's policy")
    if problem.quadratic:
        return
    spreads = np.append(problem.columns.features.spread, 1.0)[at.entries]
    hessian = at.hessian / np.outer(spreads, spreads)
    if np.linalg.eigvalsh(hessian)[0] > _FLAT * problem.total_curvature:
        step = np.linalg.solve(hessian, at.gradient[at.entries] / spreads)
        if np.abs(step).max() < _AT_REST:
            return
    separated = problem.data.losses[0].target.separated
    raise NoOptimumError(f"its refit has no optimum, as when the predictions separate {separated}")
