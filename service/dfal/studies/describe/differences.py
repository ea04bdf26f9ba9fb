"""Standardized differences between two groups, by which a first table shows their balance."""

import math

import numpy as np

from dfal.driver.session import finite
from dfal.result.description import CategoricalColumn, NumericColumn, RowSummary


def standardized_differences(first: RowSummary, second: RowSummary) -> dict[str, float | None]:
    differences = {}
    for name, own in first.columns.items():
        other = second.columns[name]
        if isinstance(own, NumericColumn) and isinstance(other, NumericColumn):
            differences[name] = _of_numbers(own, other)
        elif isinstance(own, CategoricalColumn) and isinstance(other, CategoricalColumn):
            differences[name] = _of_levels(own, other)
    return differences


def _of_numbers(first: NumericColumn, second: NumericColumn) -> float | None:
    """|x̄₁ − x̄₂| / √((s₁² + s₂²)/2)."""
    if first.mean is None or second.mean is None or first.sd is None or second.sd is None:
        return None
    spread = math.hypot(first.sd, second.sd) / math.sqrt(2)
    return finite(abs(first.mean - second.mean) / spread) if spread else None


def _of_levels(first: CategoricalColumn, second: CategoricalColumn) -> float | None:
    """√(dᵀS⁻¹d), with d = p₁ − p₂ and S the mean of diag(p) − ppᵀ, without the first level.

    With m = (p₁ + p₂)/2, S = diag(m) − mmᵀ − ddᵀ/4. So by the Sherman-Morrison formula
    dᵀS⁻¹d = q/(1 − q/4), where q = Σd²/m over all levels, and 1 − q/4 = Σp₁p₂/m.
    """
    counts = np.array([list(first.counts.values()), list(second.counts.values())], dtype=float)
    counts = counts[:, counts.any(axis=0)]
    if np.isnan(counts).any() or counts.shape[1] < 2 or not counts.any(axis=1).all():
        return None
    own, other = counts / counts.sum(axis=1, keepdims=True)
    mean = (own + other) / 2
    overlap = (own * other / mean).sum()
    return math.sqrt(((own - other) ** 2 / mean).sum() / overlap) if overlap else None
