"""Solvers on pooled rows, each at the loosest setting that is accurate enough.

X is already in the column order that they want, and their compilation is left out.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import adelie
import numpy as np
from glum import GeneralizedLinearRegressor
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

from benchmarks.common import best_time
from benchmarks.tall_data import objective

Peer = Callable[[Any, Any, float, float], Any]
"""From the rows, the classes, the l1 weight and a looseness below 1, to the coefficients."""


def _skglm(solver: Any, X: Any, y: Any, weight: float, looseness: float) -> Any:
    chosen = solver(tol=weight * looseness, fit_intercept=False, max_iter=200)
    model = GeneralizedLinearEstimator(datafits.Logistic(), penalties.L1(weight), chosen)
    return model.fit(X, y).coef_.ravel()


def _adelie(X: Any, y: Any, weight: float, looseness: float) -> Any:
    tolerances = {"tol": 1e-2 * looseness**2, "irls_tol": 1e-2 * looseness**2}
    settings = {"intercept": False, "early_exit": False, "progress_bar": False, "n_threads": 2}
    family, path = adelie.glm.binomial(1.0 * (y > 0)), np.array([weight])
    return adelie.grpnet(X, family, lmda_path=path, **tolerances, **settings).betas.toarray()[-1]


def _glum(X: Any, y: Any, weight: float, looseness: float) -> Any:
    settings = {"l1_ratio": 1, "fit_intercept": False, "gradient_tol": 10 * weight * looseness}
    model = GeneralizedLinearRegressor(family="binomial", alpha=weight, **settings)
    return model.fit(X, 1.0 * (y > 0)).coef_


SKGLM: dict[str, Peer] = {
    f"skglm ({solver.__name__})": partial(_skglm, solver)
    for solver in (solvers.ProxNewton, solvers.AndersonCD)
}
ALL: dict[str, Peer] = SKGLM | {"adelie": _adelie, "glum": _glum}


def seconds_of(
    peers: dict[str, Peer], X: Any, y: Any, weight: float, good_enough: float
) -> dict[str, float]:
    """A peer is left out once it is three times slower than the best and still not accurate."""
    warnings.simplefilter("ignore")
    times: dict[str, float] = {}
    for name, peer in peers.items():
        peer(X, y, weight, 0.9)
        for looseness in (10 ** (-k / 2) for k in range(2, 12)):
            fit = partial(peer, X, y, weight, looseness)
            seconds, x = best_time(fit, 1)
            if objective(X, y, x, weight) <= good_enough:
                times[name] = min(seconds, best_time(fit, 1)[0])
                break
            if seconds > 3 * min(times.values(), default=float("inf")):
                break
    return times
