"""The default cross-validation on public data, beside adelie's on the pooled rows."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import adelie
import numpy as np
from scipy import sparse

import dfal
from benchmarks.common import Row, beside, best_time, converged
from benchmarks.on_ray import LATENCY, solve_on
from benchmarks.public_data import Study, breast_cancer, studies
from dfal.backends.ray.backend import RayBackend
from dfal.backends.ray.runtime import start_ray


def standardized(study: Study) -> Any:
    X = study.X.toarray() if sparse.issparse(study.X) else study.X
    X = X[:, X.std(axis=0) > 0]
    return np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))


def family(study: Study) -> Any:
    if study.loss == "logistic":
        return adelie.glm.binomial(1.0 * (study.y > 0))
    return adelie.glm.gaussian(np.ascontiguousarray(study.y))


def check_path(study: Study, X: Any, path: list[Any]) -> None:
    """Every point is certified, and no worse than adelie's at a far tighter tolerance."""
    weights = np.array([point.weight for point in path])
    settings = {"tol": 1e-12, "irls_tol": 1e-12, "early_exit": False, "progress_bar": False}
    theirs = adelie.grpnet(X, family(study), lmda_path=weights, max_iters=10**8, **settings)
    for point, x, intercept in zip(path, theirs.betas.toarray(), theirs.intercepts, strict=True):
        t, y = X @ x + intercept, study.y
        losses = (
            np.logaddexp(0, np.where(y > 0, -t, t))
            if study.loss == "logistic"
            else (t - y) ** 2 / 2
        )
        peer = losses.mean() + point.weight * np.abs(x).sum()
        if not (point.gap <= 1e-6 * point.objective and -1e-4 < point.objective / peer - 1 < 1e-6):
            raise RuntimeError(f"{study.name}: {point.objective} ± {point.gap} against {peer}")


def study_row(study: Study) -> Row:
    spec, X = study.spec(), standardized(study)
    result = converged(dfal.solve(spec))
    check_path(study, X, result.path)
    grid = {"lmda_path_size": 50, "min_ratio": result.path[-1].weight / result.path[0].weight}
    timing = beside(
        "adelie",
        lambda: converged(dfal.solve(spec)),
        lambda: adelie.cv_grpnet(X, family(study), n_folds=5, seed=0, progress_bar=False, **grid),
    )
    shape = f"{study.X.shape[0]:,} × {study.X.shape[1]:,}"
    work = f"{study.name}, {shape}, {study.loss} loss, {len(spec['nodes'])} nodes"
    return Row(work, f"{timing}. {result.rounds} rounds, {result.bytes / 1e6:.0f} MB")


def ridge_row(study: Study) -> Row:
    spec = study.spec() | {"penalties": [{"type": "ridge", "weight": 1}]}
    seconds, result = best_time(lambda: converged(dfal.solve(spec)))
    measured = f"{seconds:.2f} s, {result.rounds} rounds, {result.bytes / 1e6:.0f} MB"
    return Row(f"{study.name}, with a ridge in place of the lasso", measured)


def latency_row(study: Study) -> Row:
    start_ray()
    spec = study.spec(actors="per-node")
    with closing(RayBackend(warm=True, link_latency=LATENCY)) as backend:
        cold, _ = best_time(lambda: solve_on(backend, spec), 1)
        warm, result = best_time(lambda: solve_on(backend, spec), 2)
    check_path(study, standardized(study), result.path)
    measured = f"{warm:.1f} s, {result.rounds} rounds, {result.sums} sums with set-up. "
    work = f"{study.name} on Ray, one actor a node, {1e3 * LATENCY:.0f} ms apart"
    return Row(work, f"{measured}{cold:.1f} s if the actors must start first")


def measure() -> Iterator[Row]:
    yield from map(study_row, studies())
    yield from (ridge_row(study) for study in studies() if study.name == "colon")
    yield latency_row(breast_cancer())
