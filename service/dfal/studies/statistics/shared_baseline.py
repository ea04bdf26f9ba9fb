"""The baseline hazard that all sites share, as R's `survfit` estimates it for `coxph`."""

import numpy as np

from dfal.driver.event_times import risk_sets
from dfal.driver.loss.shared_baseline import SharedBaselineLoss
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.steepness import refuse_if_withheld
from dfal_workers.arrays import Array
from dfal_workers.sums.time_grid import passed, tolerance_of


def shared_log_hazards(
    problem: Problem, coefficients: Array, centre: float, times: Array
) -> dict[tuple[str | None, int], Array]:
    """By stratum, log Σ c/R up to each time, for a row whose linear predictor is `centre`.

    It is NaN past the stratum's last follow-up.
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
