"""Progress on stderr, and a readable summary of a result on stdout."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING, Self

from dfal_api.cli.text import number, printable, size, table

if TYPE_CHECKING:
    from rich.status import Status

    from dfal.events import Progress
    from dfal.result import Result

_PLAIN_INTERVAL = 2.0
_ROWS_SHOWN = 40
_ENDINGS = {
    "converged": "Converged",
    "max_rounds": "NOT converged: reached max_rounds",
    "time_limit": "NOT converged: reached time_limit",
    "cancelled": "NOT converged: cancelled",
    "infeasible": "Infeasible: the constraints cannot all be met. Stopped",
    "diverged": "NOT converged: diverged",
    "stalled": "NOT converged: stalled",
    "no_optimum": "NOT converged: no model is best. Stopped",
}


class ProgressDisplay:
    """One live line on a terminal. Elsewhere, a plain line every two seconds."""

    def __init__(self) -> None:
        self._status: Status | None = None
        self._next_line = 0.0

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich.console import Console

            self._status = Console(stderr=True).status("starting")
            self._status.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._status is not None:
            self._status.stop()

    def update(self, progress: Progress) -> None:
        if self._status is not None:
            from rich.text import Text

            self._status.update(Text(_progress_line(progress)))
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _PLAIN_INTERVAL
            self.note(_progress_line(progress))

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


def print_summary(result: Result) -> None:
    sections = [_outcome(result), _path(result), _site_scores(result), _model(result)]
    sections.append("\n".join(f"Warning: {printable(text)}" for text in result.warnings))
    print("\n\n".join(filter(None, sections)))


def _outcome(result: Result) -> str:
    proof = "none available" if result.gap is None else f"{number(result.gap, 2)} (proven bound)"
    facts = [
        ("objective", number(result.objective, 10)),
        ("gap to the optimum", proof),
        ("consensus violation", number(result.consensus_violation, 2)),
        ("traffic", f"{result.messages:,} messages, {size(result.bytes)}"),
    ]
    if result.constraint_violation is not None:
        facts.insert(3, ("constraint violation", number(result.constraint_violation, 2)))
    if result.updates is not None:
        facts.append(("node updates", f"{result.updates:,}"))
    if result.choices:
        chosen = (
            f"{key} {number(v, 3) if isinstance(v, float) else v}"
            for key, v in result.choices.items()
        )
        facts.append(("chosen", ", ".join(chosen)))
    ending = f"{_ENDINGS[result.status]} after {result.rounds:,} rounds of {result.method}"
    return f"{ending}, in {result.seconds:.2f} s.\n{table(facts, '<<')}"


def _path(result: Result) -> str:
    if not result.path:
        return ""
    scores = result.validation
    marks = {result.weight: ["the model below"]}
    if scores is not None:
        marks.setdefault(scores.best_weight, []).insert(0, "best")
        marks.setdefault(scores.one_se_weight, []).insert(0, "one standard error")
    rows = [["weight", "nonzero", "objective" if scores is None else "held-out loss", ""]]
    stride = max(1, len(result.path) // 10)
    for position, point in enumerate(result.path):
        notes = marks.get(point.weight, []) + [point.status] * (point.status != "converged")
        if notes or position % stride == 0:
            score = number(point.objective)
            if scores is not None and position < len(scores.mean):
                error = number(scores.standard_error[position], 2)
                score = f"{number(scores.mean[position], 5)} +/- {error}"
            nonzero = sum(value != 0 for value in point.coefficients)
            rows.append([number(point.weight, 4), str(nonzero), score, ", ".join(notes)])
    folds = "" if scores is None else f", {scores.folds} folds"
    return f"Path of {len(result.path)} weights{folds}:\n{table(rows, '>>><')}"


def _site_scores(result: Result) -> str:
    scores = result.validation
    if scores is None or result.weight not in scores.weights:
        return ""
    at = scores.weights.index(result.weight)
    rows = [(site, number(losses[at], 5)) for site, losses in scores.by_site.items()]
    return _first_rows(("site", "held-out loss"), rows, "sites")


def _model(result: Result) -> str:
    if result.status in ("infeasible", "diverged"):
        return ""
    if result.node_coefficients is not None:
        blocks = [
            (node, " ".join(number(v, 4) for v in values[:10]) + " ..." * (len(values) > 10))
            for node, values in result.node_coefficients.items()
        ]
        return _first_rows(("node", "variables"), blocks, "nodes", "<<")
    pairs = list(zip(result.features, result.coefficients, strict=True))
    nonzero = [pair for pair in pairs if pair[1] != 0]
    shown = pairs if len(pairs) <= _ROWS_SHOWN // 2 else nonzero
    if len(shown) >= _ROWS_SHOWN:
        shown.sort(key=lambda pair: -abs(pair[1]))
    rows = [(name, number(value)) for name, value in [("(intercept)", result.intercept), *shown]]
    heading = f"{len(nonzero):,} of {len(pairs):,} coefficients are nonzero."
    if classes := (result.encoding or {}).get("schema", {}).get("classes"):
        heading += printable(f" The positive class is {classes[1]}.")
    return f"{heading}\n{_first_rows(('feature', 'coefficient'), rows, 'coefficients')}"


def _first_rows(
    header: tuple[str, str], rows: list[tuple[str, str]], kind: str, align: str = "<>"
) -> str:
    more = len(rows) - _ROWS_SHOWN
    rest = f"\nand {more:,} more {kind}; --json gives them all" if more > 0 else ""
    return table([header, *rows[:_ROWS_SHOWN]], align) + rest
