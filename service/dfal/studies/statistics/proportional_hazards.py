"""The score test of proportional hazards (Grambsch and Therneau 1994), as R's `cox.zph` has it."""

import math
from collections.abc import Mapping

import numpy as np

from dfal.driver.findings import Findings
from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import Point
from dfal.driver.problem.definition import Problem
from dfal.result.base import ChiSquare
from dfal.studies.statistics.shared_baseline import shared_trend_sums
from dfal.studies.statistics.whole_terms import whole_terms
from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol.hazards import SumEventTimes, SumTrends, TrendSums
from dfal_workers.protocol.statistics import BeginInference

ALL_TERMS = "(all)"
_DEPENDENT = 1e-10
"""A column with less of its information left after the earlier ones adds nothing to them."""
_LEAST_SIZE = 1e-5
"""Of the largest column's. A column that no risk set sees is rounding even beside its own size."""
_WITHHELD = (
    "there is no test of proportional hazards, as a site's policy withholds its sums: "
    "they would rest on a few events, such as ones with outlying times"
)


def add_proportional_hazards(problem: Problem, findings: Findings) -> None:
    """If the spec asks for it."""
    inference = findings.inference
    verdict = findings.outcome.verdict
    is_cox = problem.data.losses[0].target.own_baseline
    if not (problem.spec.tests and is_cox) or inference is None or verdict is None:
        return
    entries = np.flatnonzero(problem.layout.alive[: len(problem.features)])
    sums = _trend_sums(problem, verdict.model, entries)
    if sums is None:
        findings.warnings.append(_WITHHELD)
        return
    terms = {
        name: np.flatnonzero(np.isin(entries, own))
        for name, own in whole_terms(problem.data.shape).items()
    }
    inference.proportional_hazards = trend_tests(sums, terms)


def _trend_sums(problem: Problem, model: Array, entries: Indices) -> TrendSums | None:
    """None if a site withholds its part."""
    if problem.data.pooled_risks is not None:
        return shared_trend_sums(problem, model, entries)
    network = problem.network
    events = network.total(SumEventTimes())
    if not math.isfinite(events.weighted_times):
        return None
    mean_time = events.weighted_times / events.weight if events.weighted_times > 0 else 1.0
    network.tell(BeginInference(problem.objective))
    at = PooledLoss(problem).points(Point(model))
    sums = network.total(SumTrends(at, entries, mean_time))
    return sums if np.isfinite(sums.information).all() else None


def trend_tests(sums: TrendSums, terms: Mapping[str, Indices]) -> dict[str, ChiSquare]:
    """Of θ = 0 in the predictor x·(β + θ·g), for each term's positions in the sums, and for all.

    With the scores U₀, U₁ and the information V₀, V₁, V₂, the statistic is uᵀS⁻¹u on a term's part
    of u = U₁ − V₁V₀⁻¹U₀ and S = V₂ − V₁V₀⁻¹V₁. No shift or scaling of g changes it. As in R, a
    column that depends on earlier ones is left out.
    """
    from scipy.linalg import solve_triangular
    from scipy.special import chdtrc

    U0, U1 = sums.scores
    V0, V1, V2 = sums.information
    kept, L = _independent_columns(V0, V0.diagonal())
    whitened = solve_triangular(L, V1[kept], lower=True)
    u = U1 - whitened.T @ solve_triangular(L, U0[kept], lower=True)
    S = V2 - whitened.T @ whitened

    def test(own: Indices) -> ChiSquare:
        found, factor = _independent_columns(S[np.ix_(own, own)], V2.diagonal()[own])
        if not (degrees := len(found)):
            return ChiSquare(statistic=None, degrees_of_freedom=0, p_value=None)
        z = solve_triangular(factor, u[own[found]], lower=True)
        statistic = float(z @ z)
        p_value = float(chdtrc(degrees, statistic))
        return ChiSquare(statistic=statistic, degrees_of_freedom=degrees, p_value=p_value)

    tests = {name: test(np.intersect1d(own, kept)) for name, own in terms.items()}
    return tests | {ALL_TERMS: test(kept)}


def _independent_columns(matrix: Array, sizes: Array) -> tuple[Indices, Array]:
    """Cholesky's method, which skips a column whose pivot is only rounding beside its size."""
    lower = np.zeros_like(matrix)
    least = _DEPENDENT * sizes.clip(min=_LEAST_SIZE * sizes.max(initial=0))
    for j in range(len(matrix)):
        column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        if column[0] > least[j]:
            lower[j:, j] = column / math.sqrt(column[0])
    kept = np.flatnonzero(lower.diagonal())
    return kept, lower[np.ix_(kept, kept)]
