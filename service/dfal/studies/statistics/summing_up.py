"""The last sums of a job, on the model that its result leads with."""

from dfal.driver import explanations
from dfal.driver.findings import Findings
from dfal.driver.problem.definition import Problem
from dfal.studies.statistics.baseline import add_baseline
from dfal.studies.statistics.estimability import collinear_features, collinear_warning
from dfal.studies.statistics.inference import infer
from dfal.studies.statistics.proportional_hazards import add_proportional_hazards
from dfal.studies.statistics.quality import WithheldScoresError, measure
from dfal_workers.errors import option


def sum_up(problem: Problem, findings: Findings) -> None:
    outcome = findings.outcome
    if outcome.status not in ("converged", "max_rounds", "stalled", "no_optimum"):
        return
    if problem.data.receding:
        _blame_receding_sites(problem, findings)
    if problem.spec.inference and findings.path is None:
        _tabulate(problem, findings)
    elif outcome.status == "converged" and not _rank_is_proven(problem, findings):
        findings.collinear = collinear_features(problem)
    if findings.collinear:
        findings.warnings.append(collinear_warning(problem, findings.collinear))
    add_proportional_hazards(problem, findings)
    add_baseline(problem, findings)
    try:
        _score(problem, findings)
    except WithheldScoresError as withheld:
        findings.warnings.append(str(withheld))


def _blame_receding_sites(problem: Problem, findings: Findings) -> None:
    """The coefficients may have converged, but those nodes' intercepts are infinite."""
    outcome = findings.outcome
    path = findings.path
    findings.warnings.append(reason := explanations.receding(problem.data.receding))
    if outcome.status != "converged":
        return
    outcome.status = "no_optimum"
    if path is None:
        outcome.blame(reason)
    elif path.answer is not None:
        findings.path = path._replace(answer=path.answer._replace(gap=None))


def _tabulate(problem: Problem, findings: Findings) -> None:
    outcome = findings.outcome
    if outcome.status != "converged" or outcome.verdict is None:
        findings.warnings.insert(0, f"a fit that has not converged gets no {option('inference')}")
        return
    table = infer(problem, outcome.verdict, findings.warnings)
    outcome.verdict = table.verdict
    findings.inference = table.inference
    findings.collinear = table.collinear
    findings.site_comparison = table.site_comparison


def _rank_is_proven(problem: Problem, findings: Findings) -> bool:
    """The method `newton` proves a gap only at full rank, but an exact fit needs no such proof."""
    if problem.data.pooled_risks is not None:
        return False  # Exact steps may have taken over, and they leave no controller.
    verdict = findings.outcome.verdict
    exact = verdict is not None and problem.fits_exactly(verdict.objective)
    return findings.controller is None and problem.choices.method.on_sums and not exact


def _score(problem: Problem, findings: Findings) -> None:
    if (path := findings.path) is None:
        verdict = findings.outcome.usable_verdict()
        if verdict is not None and (verdict.site_intercepts or not problem.data.shape.sites):
            model = problem.layout.in_user_units(verdict.model)
            findings.quality = measure(problem, [model], verdict.site_intercepts)
        return
    intercepts = path.answer.site_intercepts if path.answer else None
    if path.model is not None:
        findings.quality = measure(problem, [path.model], intercepts)
    if path.validation is not None and path.fold_models:
        held_out = measure(problem, path.fold_models, None, path.fold)
        path.validation.metrics, path.validation.site_metrics = held_out
