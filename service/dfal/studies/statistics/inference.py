"""The table of an unpenalised likelihood fit. `docs/reference/models.md` has the formulas."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Expand, Expansion
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.start import loss_with_one_intercept
from dfal.driver.problem.steepness import refuse_if_withheld
from dfal.driver.proof.hessian import LARGEST_UNPENALISED, FactoredHessian
from dfal.driver.proof.verdict import Verdict
from dfal.driver.proof.verification import verified
from dfal.driver.session import finite
from dfal.result import Inference
from dfal.result.terms import TermComparison
from dfal.studies.statistics.polishing import polish
from dfal.studies.statistics.site_comparison import compare_sites
from dfal.studies.statistics.table import Covariance, table_of_terms
from dfal.studies.statistics.term_tests import tests_of_terms
from dfal_workers.arrays import Indices
from dfal_workers.data.targets.proportion import Proportion
from dfal_workers.errors import InputError, option
from dfal_workers.protocol.statistics import BeginInference, Influence

Kind = Literal["model", "robust", "by_site"]

_LARGEST_COMPARISON = 2**24
"""Numbers in the Hessians of all the nodes, which the driver holds at once."""
_FEW_SITES = 10
"""The spread of fewer sites' scores says little about their variance."""
_OVERDISPERSED = 1.5
"""At this dispersion the errors are a fifth too small. Below it, a warning would be pedantic."""
_OVERDISPERSED_IN_ALL = 1.25
"""The same for the plain sum of squared residuals, which only has to confirm it."""
_BY_CHANCE = 1e-3
"""So clean data gets this warning at most once in a thousand fits."""


class Inferred(NamedTuple):
    verdict: Verdict
    """On the table's estimates: a proven gap still allows a fraction of an error."""
    inference: Inference
    collinear: list[str]
    site_comparison: dict[str, TermComparison] | None


def refuse_too_large(problem: Problem) -> None:
    if problem.spec.inference and problem.layout.alive.sum() > LARGEST_UNPENALISED:
        fault = f"{option('inference')} takes at most {LARGEST_UNPENALISED} terms"
        raise InputError(f"{fault}; choose fewer with {option('features')}")
    most = math.isqrt(_LARGEST_COMPARISON // problem.network.graph.size)
    if problem.spec.compare_sites and problem.layout.alive.sum() > most:
        fault = f"{option('compare_sites')} takes at most {most} terms with so many nodes"
        raise InputError(f"{fault}; choose fewer with {option('features')}")


def infer(problem: Problem, verdict: Verdict, warnings: list[str]) -> Inferred:
    loss = problem.data.losses[0]
    kind = _kind_of_errors(problem, warnings)
    entries = np.flatnonzero(problem.layout.alive)
    problem.network.tell(BeginInference(problem.objective))
    null_deviance = 2 * _null_loss(problem, entries) / problem.objective.weight_factor
    best = polish(problem, verdict.model, entries)
    refuse_if_withheld(problem.network, best.loss)
    refined = replace(verdict, model=best.z, objective=best.loss)
    refined = verified(problem, refined, problem.spec.solver.tolerance)

    covariance = covariance_at(problem, best, entries, kind, warnings)
    sums = covariance.sums
    degrees = sums.rows - covariance.rank if kind == "model" and loss.dispersed else None
    deviance = 2 * best.loss / problem.objective.weight_factor
    likelihood = math.nan
    if deviance > 0:
        varying = loss.log_likelihood(deviance, problem.columns.weight, sums.rows)
        likelihood = sums.likelihood_constant + varying
    if kind == "model" and loss.counts:
        warnings += _overdispersion(problem, best, sums, covariance.rank)
    table = table_of_terms(problem, refined, covariance, degrees)
    inference = Inference(
        type=kind,
        terms=table.terms,
        log_likelihood=finite(likelihood),
        aic=finite(2 * (covariance.rank + loss.dispersed - likelihood)),
        deviance=finite(deviance),
        null_deviance=finite(null_deviance),
        dispersion=finite(covariance.dispersion),
        degrees_of_freedom=degrees,
        covariance=table.covariance,
        centring=table.centring,
    )
    if problem.spec.tests:
        inference.tests = tests_of_terms(problem, best, covariance, warnings)
    comparison = None
    if problem.spec.compare_sites:
        comparison = compare_sites(problem, covariance, best.loss, warnings)
    proven = refined if refined.distance <= 1 else verdict
    return Inferred(proven, inference, table.collinear, comparison)


def _kind_of_errors(problem: Problem, warnings: list[str]) -> Kind:
    kind = problem.spec.inference
    assert kind is not None
    if kind == "model" and problem.data.fractional_weights:
        warnings.append("the weights are not whole numbers, so the errors are robust, as R's are")
        return "robust"
    return kind


def _null_loss(problem: Problem, entries: Indices) -> float:
    if problem.data.shape.sites:
        return loss_with_one_intercept(problem)
    return polish(problem, problem.start, entries[entries >= len(problem.features)]).loss


def covariance_at(
    problem: Problem, best: Expansion, entries: Indices, kind: Kind, warnings: list[str]
) -> Covariance:
    """φ·H⁻¹ by the model, or else the sandwich H⁻¹·(Σ ssᵀ)·H⁻¹ of the scores s."""
    loss = PooledLoss(problem)
    dispersed = problem.data.losses[0].dispersed
    if kind == "model" and dispersed:
        best = loss.ask(Expand(best.point._replace(expected=True), entries, thorough=True))
        refuse_if_withheld(problem.network, best.loss)
    root = np.zeros((0, 0))
    flat = np.zeros((0, 0))
    lengths = np.zeros(0)
    if len(entries):
        root, flat, lengths = FactoredHessian(loss, best, entries).inverse_root()
    root = np.ascontiguousarray(root)  # As a message carries it, so that all hosts round alike.
    basis = None if kind == "model" else root
    sums = loss.influence(best.point, entries, basis, kind == "by_site")
    refuse_if_withheld(problem.network, sums.squared_residuals)
    rank = root.shape[1] + len(sums.site_intercepts)
    dispersion = correction = 1.0
    if dispersed and sums.rows <= rank:
        warnings.append("there are no more rows than terms, so no error can be estimated")
        dispersion = correction = math.nan
    elif dispersed:
        dispersion = sums.pearson / (sums.rows - rank)
    if kind == "by_site":
        correction *= sums.sites / (sums.sites - 1) if sums.sites > 1 else math.nan
        if sums.sites < _FEW_SITES:
            doubt = "clustered errors are unreliable with few sites"
            warnings.append(f"{doubt}, and there are {sums.sites}")
    if (middle := sums.score_squares) is None:
        middle = problem.objective.weight_factor * dispersion * np.eye(root.shape[1])
    return Covariance(kind, root, correction * middle, flat, lengths, sums, dispersion, rank)


def _overdispersion(problem: Problem, best: Expansion, sums: Influence, rank: int) -> list[str]:
    """By Pearson's X² = Σ weight·(y − μ)²/V(μ) over its degrees of freedom.

    One count at a tiny mean can inflate that. So the sum of all squared residuals must exceed the
    sum of their variances too.
    """
    from scipy.special import chdtrc

    loss = problem.data.losses[0]
    # A Poisson row's weight may stand for that many rows. A proportion's is its trials.
    of_trials = isinstance(loss.target, Proportion)
    rows = sums.rows if of_trials else max(sums.rows, problem.columns.weight)
    if (degrees := rows - rank) < 1:
        return []
    dispersion = sums.pearson / degrees
    assert best.magnitudes is not None
    variances = problem.objective.weight_factor * best.magnitudes.total_curvature
    in_all = sums.squared_residuals / variances * rows / degrees
    notable = dispersion > _OVERDISPERSED and in_all > _OVERDISPERSED_IN_ALL
    if not (notable and chdtrc(degrees, sums.pearson) < _BY_CHANCE):
        return []
    return [
        f"the counts are overdispersed: they vary {dispersion:.3g} times as much as the "
        f"{loss.name} model allows, so its errors are too small; "
        f"set {option('inference')} to robust"
    ]
