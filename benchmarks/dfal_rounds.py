"""Tuned DFAL's sums for each round, and what poor links cost."""

from collections.abc import Iterator

import numpy as np
from sklearn import datasets

import dfal
from benchmarks.common import Row, converged
from benchmarks.tall_data import logistic_spec, parts, tall_data
from dfal.paper_problem import paper_spec

GRAPHS = "ring", "grid", "star"
METHODS = "dfal", "afal-rbcd", "edge-admm"


def sums_rows() -> Iterator[Row]:
    problems = {
        "The paper's problem, n = 1000, 10 nodes": paper_spec(10),
        "L1 logistic, 20 features, 16 nodes": logistic_spec(parts(*tall_data(1600, 20), 16), 0.01),
    }
    for name, spec in problems.items():
        runs = {
            graph: converged(dfal.solve(spec | {"graph": {"type": graph}}, method="dfal"))
            for graph in GRAPHS
        }
        counts = (f"{graph} {run.sums} in {run.rounds}" for graph, run in runs.items())
        yield Row(f"{name}: sums in rounds", ", ".join(counts))


def links_rows() -> Iterator[Row]:
    data = parts(*tall_data(9 * 50, 300), 9)
    spec = logistic_spec(data, 0.01, share="scales") | {"graph": {"type": "grid"}}
    for method in METHODS:
        clean, lossy, coarse = (
            converged(dfal.solve(spec | {"links": links}, method=method))
            for links in ({}, {"drop": 0.2}, {"bits": 8})
        )
        gap = max(run.gap / run.objective for run in (clean, lossy, coarse))
        yield Row(
            f"`{method}` on poor links",
            f"{clean.rounds} rounds when clean. A fifth lost: {lossy.rounds / clean.rounds:.2f} "
            f"times the rounds. Eight bits: {coarse.bytes / clean.bytes:.2f} of the bytes, in "
            f"{coarse.rounds} rounds. The largest relative gap is {gap:.0e}",
        )


def unlike_sites_row() -> Row:
    X, y = datasets.load_diabetes(return_X_y=True)
    order = np.argsort(y, kind="stable")
    spec = {
        "data": {"X": X[order], "y": y[order], "split": {"parts": 8}},
        "graph": {"type": "ring"},
        "loss": {"type": "squared"},
        "penalties": [{"type": "l1", "weight": 1}],
        "standardize": True,
    }
    ratios = []
    for method in METHODS:
        clean, lossy = (
            converged(dfal.solve(spec | {"links": links}, method=method))
            for links in ({}, {"drop": 0.2})
        )
        ratios.append(f"`{method}` {lossy.rounds / clean.rounds:.2f}")
    work = "A fifth lost between unlike sites: the diabetes rows, sorted by target, on a ring of 8"
    return Row(work, f"{', '.join(ratios)} times the rounds")


def measure() -> Iterator[Row]:
    yield from sums_rows()
    yield from links_rows()
    yield unlike_sites_row()
