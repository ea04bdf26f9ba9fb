"""Where to put a temporary folder that holds sockets, whose paths must be short."""

import tempfile
from pathlib import Path


def temporary_parent(longest: int) -> Path:
    """The system's folder for temporary files, unless its path has more characters than that."""
    usual = tempfile.gettempdir()
    return Path(usual if len(usual) <= longest else "/tmp")
