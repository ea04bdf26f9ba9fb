"""What a policy asks of the test of proportional hazards, whose sums weigh events by their time."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.site.policy.counts import is_few

_MOST_OF_ONE = 0.5
"""The share of a sum that one event may carry."""
_MOST_OF_FEW = 0.95
"""The share that fewer than `min_count` may. At a small site they carry much of it by chance."""


def has_outlying_times(times: Array, weights: Array, min_count: int) -> bool:
    """Whether a few events carry Σ w·|time − median|, and so any sum that grows with time."""
    if min_count == 1 or not len(times):
        return False
    if is_few(len(times), min_count):
        return True
    sizes = np.sort(weights * np.abs(times - np.median(times)))[::-1]
    total = sizes.sum()
    return bool(
        sizes[0] > _MOST_OF_ONE * total or sizes[: min_count - 1].sum() > _MOST_OF_FEW * total
    )
