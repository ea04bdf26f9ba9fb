"""skglm on pooled data, at the loosest setting that is accurate enough."""

import warnings
from typing import Any

from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

from benchmarks.common import best_time
from benchmarks.tall_data import objective


def skglm_seconds(X: Any, y: Any, weight: float, good_enough: float) -> tuple[float, str]:
    """X is already in the column order that skglm wants. Compilation is left out."""
    warnings.simplefilter("ignore")
    times = {}
    for solver in (solvers.ProxNewton, solvers.AndersonCD):

        def fit(tolerance: float, solver: Any = solver) -> Any:
            chosen = solver(tol=tolerance, fit_intercept=False, max_iter=200)
            model = GeneralizedLinearEstimator(datafits.Logistic(), penalties.L1(weight), chosen)
            return model.fit(X, y).coef_.ravel()

        fit(30 * weight)
        fit(weight)
        for tolerance in (weight / 10 ** (k / 2) for k in range(2, 12)):
            seconds, x = best_time(lambda t=tolerance: fit(t), 1)
            if objective(X, y, x, weight) <= good_enough:
                times[solver.__name__] = seconds
                break
            if seconds > min(times.values(), default=float("inf")):
                break
    return min((seconds, name) for name, seconds in times.items())
