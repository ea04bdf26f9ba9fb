"""Small real problems: rounds, start-up time and paths."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from sklearn import datasets

import dfal
from benchmarks.common import Row, best_time, converged
from benchmarks.tall_data import tall_data

CASES = Path(os.environ.get("DFAL_CASES", Path(__file__).parents[2] / "shared" / "cases"))


def case_rows() -> Iterator[Row]:
    rounds = []
    for file in sorted(CASES.glob("*/expected.json")):
        expected = json.loads(file.read_text())
        if expected["tag"] == "core" and "refusal" not in expected:
            rounds.append(converged(dfal.solve(file.with_name("spec.json"))).rounds)
    measured = f"{len(rounds)} converged; median {median(rounds):.0f} rounds, most {max(rounds)}"
    met = median(rounds) <= 100 and max(rounds) <= 1000
    yield Row("The core acceptance cases", measured, "100; 1,000", met)

    call = partial(subprocess.run, check=True, capture_output=True, text=True)
    command = ["-m", "dfal_api", "solve", str(CASES / "diabetes-lasso" / "spec.json")]
    ours, _ = best_time(lambda: call([sys.executable, *command]), 7)
    theirs, _ = best_time(lambda: call([sys.executable, "-c", "import sklearn.linear_model"]), 7)
    imports = call([sys.executable, "-X", "importtime", *command]).stderr.split()
    ray = "Ray is imported" if "ray" in imports else "Ray is not imported"
    measured = f"{ours:.2f} s; the import {theirs:.2f} s: {ours / theirs:.2f}×. {ray}"
    work = "`dfal solve` on a small lasso, against `import sklearn.linear_model`"
    yield Row(work, measured, "1.5×", ours <= 1.5 * theirs and "ray" not in imports)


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
    measured = f"{warm:.2f} s against {cold:.2f} s: {warm / cold:.2f}; of the rounds, {rounds:.2f}"
    return Row(f"Path of 50 weights over 50 cold solves: {name}", measured, "1/3", warm <= cold / 3)


def measure() -> Iterator[Row]:
    if CASES.exists():
        yield from case_rows()
    problems = {
        "diabetes lasso": (*datasets.load_diabetes(return_X_y=True), "squared"),
        "20,000 × 100 logistic": (*tall_data(20_000, 100), "logistic"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (X, y, loss) in problems.items():
            file, header = (
                f"{folder}/rows.csv",
                ",".join([*map("x{}".format, range(X.shape[1])), "y"]),
            )
            np.savetxt(file, np.column_stack((X, y)), "%.8g", ",", header=header, comments="")
            yield path_row(f"{name}, from CSV", {"path": file, "target": "y"}, loss)
            yield path_row(f"{name}, from arrays", {"X": X, "y": y}, loss)
