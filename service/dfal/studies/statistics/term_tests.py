"""Tests that all the coefficients of a term are zero: R's drop1(test = "LRT"), and Wald's."""

import math

import numpy as np

from dfal.driver.loss.requests import Expansion
from dfal.driver.problem.definition import Problem
from dfal.driver.session import finite
from dfal.result.terms import TermTest
from dfal.studies.statistics.estimability import ESTIMABLE
from dfal.studies.statistics.reduced_models import Hypothesis, reduced_losses
from dfal.studies.statistics.table import Covariance
from dfal.studies.statistics.whole_terms import whole_terms
from dfal_workers.arrays import Array, Indices
from dfal_workers.data.names import some

_SINGULAR = 1e-10
"""A variance below this share of the total is what rounding leaves of 0."""


def tests_of_terms(
    problem: Problem, best: Expansion, covariance: Covariance, warnings: list[str]
) -> dict[str, TermTest]:
    from scipy.special import chdtrc

    terms = whole_terms(problem.data.shape)
    hypotheses = {name: _hypothesis(best, covariance, own) for name, own in terms.items()}
    tests = {
        name: TermTest(degrees_of_freedom=len(hypothesis.estimates))
        for name, hypothesis in hypotheses.items()
    }
    tested = {name: each for name, each in hypotheses.items() if len(each.estimates)}
    without_residuals = problem.data.losses[0].dispersed and problem.fits_exactly(best.loss)
    if not tested or without_residuals:
        return tests
    ratios = np.full(len(tested), math.nan)
    if covariance.kind == "model":
        losses = reduced_losses(problem, best, covariance, list(tested.values()))
        ratios = _likelihood_ratios(problem, best.loss, losses, covariance)
        if failed := [name for name, loss in zip(tested, losses, strict=True) if math.isnan(loss)]:
            warnings.append(
                f"there is no likelihood ratio for {some(failed)}: the fit without the term has "
                "not converged, or is too steep for a site's policy"
            )
    for (name, hypothesis), ratio in zip(tested.items(), ratios.tolist(), strict=True):
        degrees = len(hypothesis.estimates)
        wald = _wald(hypothesis, covariance.middle)
        tests[name] = TermTest(
            degrees_of_freedom=degrees,
            likelihood_ratio=finite(ratio),
            likelihood_ratio_p_value=finite(chdtrc(degrees, ratio)),
            wald=finite(wald),
            wald_p_value=finite(chdtrc(degrees, wald)),
        )
    return tests


def _hypothesis(best: Expansion, covariance: Covariance, term: Indices) -> Hypothesis:
    """That L·z = 0, where L spans the term's combinations that no flat direction changes.

    Their number is the rank that the model loses with the term. With (L·root)ᵀ = Q·R, the
    contrasts are Qᵀ and the estimates R⁻ᵀ·L·z.
    """
    own = np.isin(best.entries, term)
    lengths = covariance.lengths[own]
    vectors, sizes, _ = np.linalg.svd(covariance.flat[own] * lengths[:, None])
    estimable = vectors[:, np.count_nonzero(sizes > ESTIMABLE) :].T * lengths
    q, r = np.linalg.qr((estimable @ covariance.root[own]).T)
    return Hypothesis(q.T, np.linalg.solve(r.T, estimable @ best.z[best.entries[own]]))


def _wald(hypothesis: Hypothesis, middle: Array) -> float:
    """bᵀ·V⁻¹·b, for the estimates b and their covariance V."""
    if not np.isfinite(middle).all():
        return math.nan
    contrasts, estimates = hypothesis
    variances, vectors = np.linalg.eigh(contrasts @ middle @ contrasts.T)
    if not variances[0] > _SINGULAR * np.trace(middle):
        return math.nan
    return float(((estimates @ vectors) ** 2 / variances).sum())


def _likelihood_ratios(
    problem: Problem, least: float, losses: Array, covariance: Covariance
) -> Array:
    """The deviance's rise over the full fit's dispersion. For least squares, n·log(RSS₀/RSS)."""
    rises = (losses - least).clip(0)
    if problem.quadratic:
        return np.asarray(covariance.sums.rows * np.log1p(rises / least))
    return np.asarray(2 * rises / (problem.objective.weight_factor * covariance.dispersion))
