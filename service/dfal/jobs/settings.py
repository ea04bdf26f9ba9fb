"""What an operator can set about jobs."""

from dataclasses import field
from pathlib import Path

from dfal.inputs import ProblemLimits
from dfal_workers.records import Record


class JobSettings(Record):
    data_root: Path | str = Path()
    """A folder, or as text the URL of one in a bucket."""
    limits: ProblemLimits = field(default_factory=ProblemLimits)
    max_running: int = 2
    max_queued: int = 100
    max_events: int = 2000
    checkpoint_seconds: float = 10.0
    keep_days: float = 30.0
    keep_jobs: int = 10_000
    max_restarts: int = 5
    """Crashes of the service in a row, with no checkpoint between them, that a job survives."""
