"""The test problem of Aybat, Wang and Iyengar: a sparse group lasso with the Huber loss."""

from typing import Any

import numpy as np

_GROUPS = 10


def paper_spec(
    nodes: int = 5, group_size: int = 100, case: int = 2, graph: str = "star", seed: int = 0
) -> dict[str, Any]:
    """In case 1 all nodes group the features alike. In case 2 each has a partition of its own."""
    random = np.random.default_rng(seed)
    size = _GROUPS * group_size
    j = np.arange(1, size + 1)
    truth = (-1.0) ** j * np.exp(-(j - 1) / group_size)
    rows = np.array_split(random.standard_normal((size // 2, size)), nodes)
    partitions = [random.permutation(size).reshape(_GROUPS, -1).tolist() for _ in range(nodes)]
    return {
        "loss": {"type": "huber", "delta": 1.0},
        "reduction": "sum",
        "intercept": False,
        "graph": {"type": "complete" if graph == "clique" else graph},
        "nodes": [
            {
                "name": f"node{i}",
                "data": {"X": rows[i], "y": rows[i] @ truth},
                "penalties": [
                    {"type": "l1", "weight": 1 / nodes},
                    {"type": "group", "weight": 1 / nodes, "groups": partitions[i * (case == 2)]},
                ],
            }
            for i in range(nodes)
        ],
    }
