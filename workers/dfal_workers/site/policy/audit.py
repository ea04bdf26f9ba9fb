"""The site's log: a line of JSON for each thing that becomes of a job or a request."""

import getpass
import json
import os
import secrets
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

FORMAT = 1


class AuditLog:
    """For one attempt at a job, on one host. Others may write to the same file."""

    def __init__(self, file: Path, job: str, who: str | None) -> None:
        self._file = file
        self._common = {"job": job, "attempt": secrets.token_hex(4), "who": who}

    def write(self, event: str, **details: object) -> None:
        """The line is on the disk when this returns. Raises `OSError`."""
        first = {"format": FORMAT, "time": datetime.now(UTC).isoformat(), "event": event}
        line = json.dumps(first | self._common | details).encode() + b"\n"
        descriptor = open_log(self._file)
        try:
            end = os.fstat(descriptor).st_size
            if end and os.pread(descriptor, 1, end - 1) != b"\n":
                line = b"\n" + line  # A full disk cut the last one short.
            if os.write(descriptor, line) < len(line):
                raise OSError("the line was cut short")
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def login_name() -> str | None:
    try:
        return getpass.getuser()
    except (ImportError, KeyError, OSError):  # No name, or Windows without USERNAME.
        return None


def open_log(file: Path) -> int:
    return os.open(file, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)


@dataclass
class Usage:
    """By one submitter. The sets hold attempts."""

    accepted: set[str] = field(default_factory=set)
    ended: set[str] = field(default_factory=set)
    refusals: Counter[str] = field(default_factory=Counter)
    tables: set[str] = field(default_factory=set)
    checks: int = 0
    bytes: int = 0
    last: str = ""

    def add(self, entry: dict[str, Any]) -> None:
        self.last = max(self.last, entry["time"])
        if entry["event"] == "accepted":
            self.accepted.add(entry["attempt"])
            self.tables.update(node["table"] for node in entry["nodes"])
        elif entry["event"] == "refused":
            self.refusals[entry["rule"] or "bad input"] += 1
        elif entry["event"] == "checked":
            self.checks += 1
        elif entry["event"] == "ended":
            self.ended.add(entry["attempt"])
            self.bytes += sum(kind["bytes"] for kind in entry["sent"].values())


def summarise(file: Path) -> tuple[dict[str | None, Usage], int]:
    """The usage by submitter, and how many lines are damaged."""
    usage: dict[str | None, Usage] = defaultdict(Usage)
    damaged = 0
    with file.open("rb") as lines:
        for line in filter(bytes.strip, lines):
            try:
                entry = json.loads(line)
                usage[entry["who"]].add(entry)
            except (ValueError, LookupError, TypeError, AttributeError):
                damaged += 1
    return dict(usage), damaged
