"""Where a spec's files are, and how large its problem may be."""

from collections.abc import Callable
from pathlib import Path

from dfal_workers.data.storage.base import is_url
from dfal_workers.data.storage.bucket import parse_url
from dfal_workers.errors import InputError
from dfal_workers.records import Record

READING_OPTIONS = (
    "columns",
    "missing_values",
    "on_missing",
    "separator",
    "decimal",
    "encoding",
    "sheet",
    "skip_lines",
)
"""The options about a file itself, which also apply to new rows."""


class Files(Record):
    """Where a spec's `path` and `dataset` keys lead."""

    base: Path | str = Path()
    """A folder, or as text the URL of one in a bucket."""
    confined: bool = False
    """Whether to refuse paths that leave `base`."""
    dataset: Callable[[str], Path] | None = None
    """The stored file of an upload. Raises `InputError` for an unknown id."""

    @property
    def root(self) -> str:
        """`base` as any host understands it."""
        return self.base if isinstance(self.base, str) else str(self.base.absolute())


class ProblemLimits(Record):
    nodes: int = 20_000
    edges: int = 2_000_000
    features: int = 10_000_000
    decompressed_bytes: int = 64 * 2**30
    state_values: int = 2_000_000_000
    """Nodes times features: every node holds a few vectors as long as the model."""


def resolved_root(given: Path | str) -> Path | str:
    """A data root without links or dots. This opens no connection."""
    if is_url(given):
        return "/".join(parse_url(str(given))).rstrip("/")
    if not Path(given).is_dir():
        raise InputError(f"the data root {given} is not a folder")
    return Path(given).resolve()
