"""Progress on stderr."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING, Self

from dfal_workers.commands.text import number, printable
from dfal_workers.compiling import compile_listeners

if TYPE_CHECKING:
    from rich.status import Status

    from dfal.events import Progress

_PLAIN_INTERVAL = 2.0
"""In seconds. Without a terminal each update is a new line, and more would flood a log."""


class ProgressDisplay:
    """One live line on a terminal. Elsewhere, a plain line every two seconds."""

    def __init__(self) -> None:
        self._status: Status | None = None
        self._next_line = 0.0
        self._compiling = False

    def __enter__(self) -> Self:
        compile_listeners.append(self._note_compiling)
        if sys.stderr.isatty():
            from rich.console import Console

            self._status = Console(stderr=True).status("starting")
            self._status.start()
        return self

    def __exit__(self, *_: object) -> None:
        compile_listeners.remove(self._note_compiling)
        if self._status is not None:
            self._status.stop()

    def update(self, progress: Progress) -> None:
        if self._status is not None:
            from rich.text import Text

            self._status.update(Text(_progress_line(progress)))
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _PLAIN_INTERVAL
            self.note(_progress_line(progress))

    def _note_compiling(self) -> None:
        if not self._compiling:
            self._compiling = True
            self.note("compiling the solver for this machine; later runs of this kind skip that")

    def note(self, text: str) -> None:
        print(printable(text), file=sys.stderr, flush=True)


def _progress_line(progress: Progress) -> str:
    parts = [
        None if progress.fraction is None else f"{progress.fraction:.0%}",
        None if progress.seconds_left is None else f"{progress.seconds_left:.0f} s left",
        progress.stage,
        f"round {progress.round:,}",
        f"objective {number(progress.objective)}",
        f"gap {number(progress.gap, 2)}",
        f"consensus {number(progress.consensus_violation, 2)}",
        f"{progress.seconds:.1f} s",
    ]
    return printable("  ".join(filter(None, parts)))
