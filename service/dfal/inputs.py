"""Where a spec's files are, and how large its problem may be."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Files:
    """Where a spec's `path` and `dataset` keys lead."""

    base: Path = Path()
    confined: bool = False
    """Whether to refuse paths that leave `base`."""
    dataset: Callable[[str], Path] | None = None
    """The stored file of an upload. Raises `InputError` for an unknown id."""


@dataclass(frozen=True)
class ProblemLimits:
    nodes: int = 20_000
    edges: int = 2_000_000
    features: int = 10_000_000
    decompressed_bytes: int = 64 * 2**30
    state_values: int = 2_000_000_000
    """Nodes times features: every node holds a few vectors as long as the model."""
