"""Sparse wide data."""

import resource
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

import dfal
from benchmarks.common import Row, against, best_time, converged
from benchmarks.tall_data import logistic_spec, parts

WEIGHT = 2e-5


def sparse_data(rows: int, features: int, entries: int = 50) -> tuple[Any, Any]:
    random = np.random.default_rng(0)
    columns = random.integers(features, size=rows * entries, dtype=np.int32)
    starts = np.arange(0, len(columns) + 1, entries, dtype=np.int32)
    X = sparse.csr_array((random.standard_normal(len(columns)), columns, starts), (rows, features))
    X.sum_duplicates()
    truth = 2 * random.standard_normal(features) * (random.random(features) < 0.05)
    return X, np.where(X @ truth + random.logistic(size=rows) > 0, 1.0, -1.0)


def measure() -> Iterator[Row]:
    dfal.solve(logistic_spec(parts(*sparse_data(20_000, 5000)), 1e-3))
    X, y = sparse_data(200_000, 100_000)
    spec = logistic_spec(parts(X, y), WEIGHT)
    ours, result = best_time(lambda: converged(dfal.solve(spec)), 1)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    from benchmarks.skglm_peer import skglm_seconds  # Late, to stay out of the peak.

    peer, setting = skglm_seconds(sparse.csc_matrix(X), y, WEIGHT, result.objective * (1 + 1e-6))
    measured = f"{ours:.1f} s, {result.rounds} rounds, {peak / 1e9:.2f} GB for the whole process. "
    measured += against(f"On pooled data, skglm ({setting})", peer, ours)
    yield Row("Sparse, 200,000 × 100,000, 50 entries a row, 8 nodes", measured)
