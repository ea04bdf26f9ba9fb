"""Public data sets, from the folder that BENCHMARK_DATA names. docs/performance.md lists them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets


class Study(NamedTuple):
    name: str
    X: Any
    y: Any
    loss: str
    site_of_rows: Any

    def spec(self, **solver: Any) -> dict[str, Any]:
        """What `dfal fit` runs by default."""
        sites = [self.site_of_rows == site for site in np.unique(self.site_of_rows)]
        parts = [{"X": self.X[rows], "y": self.y[rows]} for rows in sites]
        return {
            "nodes": [{"name": f"site{i}", "data": part} for i, part in enumerate(parts)],
            "loss": {"type": self.loss},
            "penalties": [{"type": "l1", "weight": 1}],
            "standardize": True,
            "cross_validation": {},
            "solver": solver,
        }


def _dealt(name: str, X: Any, y: Any, loss: str, sites: int) -> Study:
    return Study(name, X, y, loss, np.arange(len(y)) * sites // len(y))


def breast_cancer() -> Study:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return _dealt("breast cancer", X, 2.0 * y - 1, "logistic", 4)


def _folder() -> Path:
    return Path(os.environ.get("BENCHMARK_DATA", "data"))


def breast_cancer_trial() -> Any:
    """A data frame of numbers, if its file is there."""
    file = _folder() / "gbsg2/gbsg2.csv"
    return (
        pd.get_dummies(pd.read_csv(file), drop_first=True).astype(float) if file.exists() else None
    )


def studies() -> Iterator[Study]:
    """Those whose files are there."""
    yield breast_cancer()
    folder = _folder()
    if (file := folder / "libsvm/a1a").exists():
        yield _dealt("a1a", *datasets.load_svmlight_file(file), "logistic", 4)
    if (file := folder / "libsvm/agaricus.txt.train").exists():
        X, y = datasets.load_svmlight_file(file)
        yield _dealt("mushrooms", X, 2.0 * y - 1, "logistic", 4)
    if (file := folder / "eyedata/eyedata.csv").exists():
        table = pd.read_csv(file, index_col=0).to_numpy()
        yield _dealt("eyedata", table[:, :-1], table[:, -1], "squared", 3)
    if (file := folder / "parkinsons-telemonitoring/parkinsons_updrs.data").exists():
        frame = pd.read_csv(file).drop(columns="motor_UPDRS")
        y, sites = frame.pop("total_UPDRS").to_numpy(), frame.pop("subject#").to_numpy()
        yield Study("parkinsons", frame.to_numpy(), y, "squared", sites)
    if (file := folder / "colon-cancer/colon.csv").exists():
        table = pd.read_csv(file).to_numpy()
        yield _dealt("colon", table[:, :-1], table[:, -1], "logistic", 3)
