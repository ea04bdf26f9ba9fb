"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile on first use, keep the result on disk, and run without the interpreter's lock."""
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **OPTIONS)(function))
    except RuntimeError:  # No folder can take the cache, as in a read-only container.
        return cast(F, numba.njit(nogil=True, **OPTIONS)(function))


def formula(function: F) -> F:
    """Leave a function as it is for NumPy arrays, and let kernels call it too."""
    return cast(F, register_jitable(forceinline=True, **OPTIONS)(function))
