"""Small real problems: rounds, start-up time and paths."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import datasets

import dfal
from benchmarks.common import Row, best_time, converged
from benchmarks.tall_data import tall_data
from dfal.examples import EXAMPLES, example_spec, write_example


def example_rows(folder: Path) -> Iterator[Row]:
    rounds = (f"`{name}` {converged(dfal.solve(example_spec(name))).rounds}" for name in EXAMPLES)
    yield Row("Rounds that each of `dfal example`'s problems takes", ", ".join(rounds))

    call = partial(subprocess.run, check=True, capture_output=True, text=True)
    command = ["-m", "dfal_api", "solve", str(write_example("diabetes", folder / "diabetes"))]
    ours, _ = best_time(lambda: call([sys.executable, *command]), 7)
    theirs, _ = best_time(lambda: call([sys.executable, "-c", "import sklearn.linear_model"]), 7)
    imports = call([sys.executable, "-X", "importtime", *command]).stderr.split()
    ray = "Ray is imported" if "ray" in imports else "Ray is not imported"
    measured = f"{ours:.2f} s, {ours / theirs:.2f} times as long as the import. {ray}"
    work = "`dfal solve` on a small lasso, against `import sklearn.linear_model`"
    yield Row(work, measured)


def first_run_row(folder: Path) -> Row:
    """With an empty cache of compiled kernels, and again with that cache."""
    rows = folder / "cancer.csv"
    datasets.load_breast_cancer(as_frame=True).frame.to_csv(rows, index=False)
    command = [sys.executable, "-m", "dfal_api", "fit", str(rows), "--target", "target"]
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder / "compiled")}
    fit = partial(subprocess.run, command, check=True, capture_output=True, env=settings)
    first, _ = best_time(fit, 1)
    later, _ = best_time(fit)
    work = "The first `dfal fit` on a machine, of the breast cancer data"
    return Row(work, f"{first:.1f} s, of which {first - later:.1f} s are for compiling")


def path_row(name: str, data: dict[str, Any], loss: str) -> Row:
    def spec(weight: float) -> dict[str, Any]:
        return {
            "data": data | {"split": {"parts": 4}},
            "loss": {"type": loss},
            "penalties": [{"type": "l1", "weight": weight}],
            "standardize": True,
        }

    warm, path = best_time(lambda: converged(dfal.solve(spec(1) | {"path": {"count": 50}})))
    cold, fits = best_time(lambda: [converged(dfal.solve(spec(p.weight))) for p in path.path], 2)
    rounds = path.rounds / sum(fit.rounds for fit in fits)
    measured = f"{warm:.2f} s: {warm / cold:.0%} of their time, and {rounds:.0%} of their rounds"
    return Row(f"A path of 50 weights, against 50 separate fits: {name}", measured)


def measure() -> Iterator[Row]:
    problems = {
        "diabetes lasso": (*datasets.load_diabetes(return_X_y=True), "squared"),
        "20,000 × 100 logistic": (*tall_data(20_000, 100), "logistic"),
    }
    with tempfile.TemporaryDirectory() as folder:
        yield from example_rows(Path(folder))
        yield first_run_row(Path(folder))
        for name, (X, y, loss) in problems.items():
            file, header = (
                f"{folder}/rows.csv",
                ",".join([*map("x{}".format, range(X.shape[1])), "y"]),
            )
            np.savetxt(file, np.column_stack((X, y)), "%.8g", ",", header=header, comments="")
            yield path_row(f"{name}, from CSV", {"path": file, "target": "y"}, loss)
            yield path_row(f"{name}, from arrays", {"X": X, "y": y}, loss)
