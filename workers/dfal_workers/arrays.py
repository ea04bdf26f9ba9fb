"""Array type names, and their precision."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)
_LEAST_SUM_ROUNDING = 1e-13
"""The terms themselves are rounded, however few they are."""


def sum_rounding(terms: int) -> float:
    """The share by which rounding alone can change a sum of so many nonnegative terms.

    Each addition errs by up to ε/2 of the sum so far, which is half the whole on average: n·ε/4.
    Equal terms all err the same way, so the errors do not cancel.
    """
    return max(terms * EPSILON / 4, _LEAST_SUM_ROUNDING)
