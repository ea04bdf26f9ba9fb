"""The one route from a model in the user's units to its predictions."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array, Indices

_SAMPLE_ROWS = 256
"""Enough to tell the size of a column's terms, and too few to cost time."""
_BLOCK_ENTRIES = 2**16
"""A copy of so many stays in the cache."""
_CANCELLATION = 16
"""Terms this much larger than their sums cost four bits, and the sums are made again."""
_FEW_COLUMNS = 8
"""Up to one column in so many, picking them out costs less than reading whole rows."""
_WIDE = 256
"""Columns. Among fewer, it costs more to look for those that are used."""


def used_columns(coefficients: Array) -> Indices | slice:
    """An index of dense rows that takes every column with a coefficient, in any of the models."""
    if len(coefficients) >= _WIDE:
        used = np.flatnonzero(np.atleast_2d(coefficients.T != 0).any(axis=0))
        if _FEW_COLUMNS * len(used) <= len(coefficients):
            return used
    return slice(None)


def linear_predictor(
    rows: Any, coefficients: Array, intercept: Array | float, by_row: bool = False
) -> Array:
    """rows·coefficients + intercept, for dense or CSR rows. Several models go side by side.

    With `by_row` there is one model, and an intercept for each row.

    Large terms cancel when columns lie far from zero or are nearly collinear. Then the sums are
    made in extended precision, where the platform has it.
    """
    predictions: Array = np.asarray(rows @ coefficients) + intercept
    count = len(predictions)
    sample = rows[:: count // _SAMPLE_ROWS] if count >= 2 * _SAMPLE_ROWS else rows
    largest_intercept = np.abs(intercept).max(initial=0) if by_row else np.abs(intercept)
    if isinstance(sample, np.ndarray):
        used = used_columns(coefficients)
        terms = np.abs(sample[:, used]) @ np.abs(coefficients[used]) + largest_intercept
    else:
        terms = abs(sample) @ np.abs(coefficients) + largest_intercept
    largest_term, largest_sum = (np.fmax.reduce(v, initial=0) for v in (terms, abs(predictions)))
    if (largest_term > _CANCELLATION * largest_sum).any():
        wide = coefficients.astype(np.longdouble)
        step = max(_BLOCK_ENTRIES * count // max(rows.size, 1), 1)
        for start in range(0, count, step):
            span = slice(start, start + step)
            own = np.asarray(intercept)[span] if by_row else intercept
            predictions[span] = rows[span].astype(np.longdouble) @ wide + own
    return predictions
