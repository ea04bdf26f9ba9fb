"""The course of a run as CSV: a line for each check, and one for the result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from dfal.csv_text import csv_text

if TYPE_CHECKING:
    from dfal.events import Progress
    from dfal.result import Result


class TraceLine(NamedTuple):
    round: int
    sums: int | None
    bytes: int
    seconds: float
    objective: float | None
    gap: float | None
    consensus: float | None


def trace_of(history: Iterable[Progress], end: Result) -> list[TraceLine]:
    """Progress between checks repeats an older objective, so it is left out."""
    by_round = {
        step.round: _line(step.round, step) for step in history if step.checked_round == step.round
    }
    by_round[end.rounds] = _line(end.rounds, end)
    return list(by_round.values())


def _line(rounds: int, state: Progress | Result) -> TraceLine:
    spent = rounds, state.sums, state.bytes, round(state.seconds, 6)
    return TraceLine(*spent, state.objective, state.gap, state.consensus_violation)


def trace_csv(trace: list[TraceLine]) -> str:
    return csv_text(TraceLine._fields, trace)


def traces_csv(by_method: Mapping[str, list[TraceLine]]) -> str:
    lines = [(method, *line) for method, trace in by_method.items() for line in trace]
    return csv_text(("method", *TraceLine._fields), lines)
