"""An L1 logistic regression on correlated columns."""

from itertools import pairwise
from typing import Any

import numpy as np

WEIGHT = 1e-3


def tall_data(rows: int = 400_000, features: int = 200) -> tuple[Any, Any]:
    """Columns j and k have correlation 0.7^|j − k|. A tenth of the true coefficients count."""
    random = np.random.default_rng(0)
    distance = np.abs(np.subtract.outer(np.arange(features), np.arange(features)))
    mixing, X = np.linalg.cholesky(0.7**distance).T, np.empty((rows, features))
    for block in np.array_split(X, 100):
        block[:] = random.standard_normal(block.shape) @ mixing
    truth = random.standard_normal(features) * (np.arange(features) % 10 == 0) / 2
    return X, np.where(X @ truth + random.logistic(size=rows) > 0, 1.0, -1.0)


def logistic_spec(data: list[dict[str, Any]], weight: float = WEIGHT, **solver: Any) -> Any:
    """Without an intercept, which dask-glm would penalise."""
    return {
        "nodes": [{"name": f"site{i}", "data": part} for i, part in enumerate(data)],
        "loss": {"type": "logistic"},
        "penalties": [{"type": "l1", "weight": weight}],
        "intercept": False,
        "solver": solver,
    }


def parts(X: Any, y: Any, count: int = 8) -> list[dict[str, Any]]:
    cuts = np.linspace(0, len(y), count + 1).astype(int)
    return [{"X": X[a:b], "y": y[a:b]} for a, b in pairwise(cuts)]


def objective(X: Any, y: Any, x: Any, weight: float = WEIGHT) -> float:
    return float(np.logaddexp(0, -y * (X @ x)).mean() + weight * np.abs(x).sum())
