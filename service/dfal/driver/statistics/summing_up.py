"""The last sums of a job, on the model that its result leads with."""

from dfal.driver.problem import Problem
from dfal.driver.reporting import Findings
from dfal.driver.statistics.inference import infer
from dfal.driver.statistics.quality import measure
from dfal_workers.errors import option


def sum_up(problem: Problem, findings: Findings) -> None:
    outcome, path = findings.outcome, findings.path
    if outcome.status not in ("converged", "max_rounds", "stalled", "no_optimum"):
        return
    model = None if path is None else path.model
    if path is None and (verdict := outcome.usable_verdict()) is not None:
        if problem.spec.inference and outcome.status == "converged":
            verdict, findings.inference = infer(problem, verdict, findings.warnings)
            outcome.verdict = verdict
        elif problem.spec.inference:
            findings.warnings.insert(
                0, f"a fit that has not converged gets no {option('inference')}"
            )
        model = problem.layout.in_user_units(verdict.model)
    if model is not None:
        findings.quality = measure(problem, [model])
    if path is not None and path.validation is not None and path.fold_models:
        held_out = measure(problem, path.fold_models, path.fold)
        path.validation.metrics, path.validation.site_metrics = held_out
