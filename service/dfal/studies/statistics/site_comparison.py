"""Each site's own estimates and errors, why it lacks some, and the summary of each term."""

from collections import defaultdict

import numpy as np

from dfal.driver.problem.definition import Problem
from dfal.result.terms import SiteEstimate, TermComparison
from dfal.studies.statistics.random_effects import summary_of_sites
from dfal.studies.statistics.site_estimability import CONSTANT, inestimable, separated
from dfal.studies.statistics.site_fits import TOO_FEW_ROWS, SiteFit, SiteFits, inverse_root
from dfal.studies.statistics.table import Covariance, shared_terms
from dfal_workers.data.names import some

_EXACT = 1e-12
"""Of the variance that the pooled residuals would give. Less than that is rounding."""
_MOST_WARNINGS = 10


def compare_sites(
    problem: Problem, pooled: Covariance, least_loss: float, warnings: list[str]
) -> dict[str, TermComparison]:
    names = shared_terms(problem, problem.start, pooled).names
    rows = problem.data.site_rows
    sites = {node: name for node, name in enumerate(problem.network.graph.names) if rows.get(name)}
    row_loss = max(least_loss, _EXACT * problem.start_loss) / problem.data.rows
    fits: dict[int, SiteFit | str] = dict.fromkeys(sites, CONSTANT)
    if pooled.root.size:
        fits = SiteFits(problem, pooled, row_loss).fit(list(sites))
    by_site = {
        sites[node]: [SiteEstimate(left_out=fit)] * len(names)
        if isinstance(fit, str)
        else _own_estimates(problem, pooled, fit, row_loss)
        for node, fit in fits.items()
    }
    comparison = {
        name: summary_of_sites({site: own[k] for site, own in by_site.items()})
        for k, name in enumerate(names)
    }
    warnings += _warnings(names, by_site)
    return comparison


def _own_estimates(
    problem: Problem, pooled: Covariance, fit: SiteFit, row_loss: float
) -> list[SiteEstimate]:
    """With the node's own dispersion, or else its rows' sandwich, as one site is no cluster."""
    terms = shared_terms(problem, fit.z, pooled)
    errors = fit.at.errors
    assert errors is not None
    dispersed = problem.data.losses[0].dispersed
    degrees = fit.at.rows - fit.seen.shape[1] - bool(problem.data.shape.sites)
    if degrees < 1 and (dispersed or errors.score_squares is not None):
        return [SiteEstimate(left_out=TOO_FEW_ROWS)] * len(terms.names)
    gradients = terms.gradients @ pooled.root
    root, _ = inverse_root(errors.information, fit.seen, fit.floor)
    reach = gradients @ root
    unscaled = (reach**2).sum(axis=1)
    if errors.score_squares is not None:
        variances = (reach @ (root.T @ errors.score_squares @ root) * reach).sum(axis=1)
    else:
        dispersion = errors.pearson / degrees if dispersed else 1.0
        variances = problem.objective.weight_factor * dispersion * unscaled
    reasons = np.full(len(terms.names), None)
    reasons[~(variances > _EXACT * row_loss * unscaled)] = "its rows are fitted exactly"
    reasons[separated(gradients, fit)] = "the estimate is infinite there (separation)"
    for k, reason in inestimable(problem, pooled, fit, terms).items():
        reasons[k] = reason
    return [
        SiteEstimate(left_out=reason)
        if reason
        else SiteEstimate(estimate=value, standard_error=variance**0.5)
        for reason, value, variance in zip(reasons, terms.values, variances, strict=True)
    ]


def _warnings(names: list[str], by_site: dict[str, list[SiteEstimate]]) -> list[str]:
    """One for each reason and list of terms, with all the nodes that share them."""
    nodes = defaultdict(list)
    for site, estimates in by_site.items():
        terms = defaultdict(list)
        for name, own in zip(names, estimates, strict=True):
            if own.left_out:
                terms[own.left_out].append(name)
        for reason, left_out in terms.items():
            nodes[reason, "every term" if left_out == names else some(left_out)].append(site)
    found = [
        f"the comparison of sites leaves out node {some(sites, 20)} for {listed}: {reason}"
        for (reason, listed), sites in nodes.items()
    ]
    if len(found) > _MOST_WARNINGS:
        found[_MOST_WARNINGS:] = [
            "it leaves out more; 'site_comparison' in the result has them all"
        ]
    return found
