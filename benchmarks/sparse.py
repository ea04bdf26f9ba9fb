"""Sparse wide data."""

import resource
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

import dfal
from benchmarks.common import Row, against, best_time, converged
from benchmarks.tall_data import logistic_spec, objective, parts

WEIGHT = 2e-5


def sparse_data(
    rows: int, features: int, words: bool = False, entries: int = 50
) -> tuple[Any, Any]:
    """With `words`, column j is drawn in proportion to 1/j, and its entries are counts."""
    random, frequencies = np.random.default_rng(0), 1 / np.arange(1, features + 1)
    shares = frequencies / frequencies.sum() if words else None
    columns = random.choice(features, rows * entries, p=shares).astype(np.int32)
    values = np.ones(len(columns)) if words else random.standard_normal(len(columns))
    starts = np.arange(0, len(columns) + 1, entries, dtype=np.int32)
    X = sparse.csr_array((values, columns, starts), (rows, features))
    X.sum_duplicates()
    truth = 2 * random.standard_normal(features) * (random.random(features) < 0.05)
    signal = X @ truth
    return X, np.where(signal - np.median(signal) + random.logistic(size=rows) > 0, 1.0, -1.0)


def measure() -> Iterator[Row]:
    dfal.solve(logistic_spec(parts(*sparse_data(20_000, 5000)), 1e-4))
    fits = []
    for words in (False, True):
        X, y = sparse_data(200_000, 100_000, words)
        spec = logistic_spec(parts(X, y), WEIGHT)
        fits.append((X, y, *best_time(lambda spec=spec: converged(dfal.solve(spec)), 2)))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    from benchmarks.pooled_peers import SKGLM, seconds_of  # Late, to stay out of the peak.

    for kind, (X, y, ours, result) in zip(("uniform", "word-like"), fits, strict=True):
        good_enough = objective(X, y, np.array(result.coefficients), WEIGHT) * (1 + 1e-6)
        peers = seconds_of(SKGLM, sparse.csc_matrix(X), y, WEIGHT, good_enough)
        name = min(peers, key=peers.__getitem__)
        measured = f"{ours:.2f} s, {result.rounds} rounds. " + against(name, peers[name], ours)
        yield Row(f"Sparse, 200,000 × 100,000, 8 nodes, {kind} column frequencies", measured)
    yield Row("Peak memory of the process that holds and fits both", f"{peak / 1e9:.2f} GB")
