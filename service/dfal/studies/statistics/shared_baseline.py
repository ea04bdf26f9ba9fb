"""Where all sites share a baseline hazard: that hazard, and the sums for `cox.zph`'s test."""

import numpy as np

from dfal.driver.event_times import risk_sets
from dfal.driver.loss.shared_baseline import SharedBaselineLoss
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.steepness import refuse_if_withheld
from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol.hazards import TrendSums
from dfal_workers.sums.time_grid import passed, tolerance_of


def shared_log_hazards(
    problem: Problem, coefficients: Array, centre: float, times: Array
) -> dict[tuple[str | None, int], Array]:
    """By stratum, log Σ c/R up to each time, for a row whose linear predictor is `centre`.

    That is R's `survfit`. It is NaN past the stratum's last follow-up.
    """
    risks = problem.data.pooled_risks
    assert risks is not None
    grid = risks.grid
    layout = problem.layout
    table = SharedBaselineLoss(problem, risks).table(layout.join(coefficients * layout.units, 0.0))
    refuse_if_withheld(problem.network, table.loss)
    jumps = np.zeros((grid.strata, 1 + len(grid.times)))
    strata, places = np.divmod(grid.cells, len(grid.times))
    jumps[strata, 1 + places] = table.hazards()[0]
    hazards = jumps.cumsum(axis=1)[:, passed(grid.times, times, tolerance_of(grid.times))]
    with np.errstate(divide="ignore"):
        logs = np.log(hazards) + (centre - layout.mean @ coefficients - grid.origin)
    counts = risk_sets(problem.network, grid.times, times.tolist(), grid.strata)

    # With late entry a risk set may be empty for a while, so all later times count too.
    known_times = np.append(grid.times, times)
    is_followed = np.hstack((counts.at_risk, counts.at_risk_when_stated)) > 0
    last = np.where(is_followed, known_times, -np.inf).max(axis=1)
    logs[times > last[:, None]] = np.nan
    return {(None, int(stratum)): logs[stratum] for stratum in np.flatnonzero(counts.rows)}


def shared_trend_sums(problem: Problem, model: Array, entries: Indices) -> TrendSums | None:
    """With each risk set's score and information times gⁿ. None if a site withholds its part."""
    risks = problem.data.pooled_risks
    assert risks is not None
    grid = risks.grid
    table = SharedBaselineLoss(problem, risks).table(model, entries)
    times = grid.times[grid.cells % len(grid.times)]
    mean_time = float(np.average(times, weights=table.event_weights))
    g = (times - mean_time) / (mean_time or 1.0)
    sums = risks.slopes([table.with_hazards(event_factors=g**n) for n in range(3)])
    # In the user's weights, as the statistic grows with them.
    factor = problem.objective.weight_factor
    scores = np.array([-each.gradient[entries] for each in sums[:2]]) / factor
    information = np.array([each.hessian for each in sums]) / factor
    return TrendSums(scores, information) if np.isfinite(information).all() else None
