"""`dfal compare`: one problem, several methods, a table and a plot."""

from __future__ import annotations

import argparse
import io
import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from dfal_api.cli.display import ProgressDisplay
from dfal_api.cli.output import check_writable, write_file
from dfal_api.cli.reading import LIST
from dfal_api.cli.solve import add_backend_options, add_trace_option, backend_of, files_of
from dfal_api.presenting.trace import TraceLine, trace_of, traces_csv
from dfal_workers.commands.running import Subparsers
from dfal_workers.commands.text import number, printable, size, table
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal.comparison import Comparison, Trial

_DEFAULT_METHODS = ["auto", "dfal", "admm", "sadmm", "apg", "nids", "pg-extra"]
_PLOT_FORMATS = (".png", ".svg", ".pdf")
_COSTS = "rounds", "sums", "bytes", "seconds"
"""As a line of a trace begins."""
_SMALLEST_ERROR = 1e-12
"""Less is rounding, and 0 has no place on a log scale."""


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "compare",
        help="run several methods on one spec",
        description="Print a table, and plot the error against rounds, sums, bytes and seconds.",
    )
    parser.add_argument("spec", type=Path, help="a JSON or YAML file")
    parser.add_argument(
        "--methods", **LIST, metavar="METHOD", help=f"default: {' '.join(_DEFAULT_METHODS)}"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("comparison.png"),
        metavar="FILE",
        help="a png, svg or pdf file (default: comparison.png)",
    )
    parser.add_argument(
        "--preset", choices=["tuned", "paper"], help="use this in place of the spec's solver.preset"
    )
    add_trace_option(parser)
    add_backend_options(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from dfal.comparison import compare

    if args.plot.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot takes a file that ends in {', '.join(_PLOT_FORMATS)}")
    check_writable([args.plot, args.trace], files_of(args.spec))
    methods = ",".join(args.methods or _DEFAULT_METHODS).replace(",", " ").split()
    with redirect_stdout(sys.stderr), ProgressDisplay() as display:
        comparison = compare(args.spec, methods, display.update, args.preset, **backend_of(args))
    heading = ("method", "status", "rounds", "sums", "bytes", "seconds", "error", "gap")
    print(table([heading, *(_row(trial, comparison) for trial in comparison.trials)], "<<>>>>>>"))
    print(f"\nError is relative to the objective {number(comparison.optimum, 12)}, ", end="")
    tight = comparison.reference.status == "converged"
    print("from a tighter run." if tight else "the lowest seen: a tighter run did not converge.")
    for trial in comparison.trials:
        if trial.refusal is not None:
            print(printable(f"{trial.method} refused: {trial.refusal}"))
    results = [trial.result for trial in comparison.trials if trial.result is not None]
    traces = {
        trial.method: trace_of(trial.history, trial.result)
        for trial in comparison.trials
        if trial.result is not None
    }
    if traces:
        write_file(args.plot, _plot(comparison, traces, args.plot.suffix[1:].lower()))
        print(f"Wrote {args.plot}.")
    if args.trace is not None:
        write_file(args.trace, traces_csv(traces))
        print(f"Wrote {args.trace}.")
    return 0 if any(result.status == "converged" for result in results) else 1


def _row(trial: Trial, comparison: Comparison) -> tuple[str, ...]:
    result = trial.result
    if result is None:
        return (trial.method, "refused", *"------")
    return (
        f"auto ({result.method})" if trial.method == "auto" else trial.method,
        result.status,
        f"{result.rounds:,}",
        f"{result.sums:,}",
        size(result.bytes),
        f"{result.seconds:.3f}",
        number(comparison.error(result.objective), 2),
        number(result.gap, 2),
    )


def _plot(comparison: Comparison, traces: dict[str, list[TraceLine]], kind: str) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 4), layout="constrained")
    panels = figure.subplots(1, len(_COSTS), sharey=True)
    for method, trace in traces.items():
        points = [
            (line, max(error, _SMALLEST_ERROR))
            for line in trace
            if (error := comparison.error(line.objective)) is not None
        ]
        for axis, panel in enumerate(panels):
            costs = [line[axis] for line, _ in points]
            errors = [error for _, error in points]
            panel.plot(costs, errors, label=method, marker="o", markevery=[-1] if points else None)
    for panel, cost in zip(panels, _COSTS, strict=True):
        panel.set(xlabel=cost, yscale="log")
        if spent := [x for line in panel.lines for x in line.get_xdata() if x > 0]:
            # Whole decades, so that the labels never crowd.
            low = math.floor(math.log10(min(spent)))
            high = math.floor(math.log10(max(spent))) + 1
            panel.set_xscale("log", nonpositive="mask")
            panel.set_xlim(10.0**low, 10.0**high)
            panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("relative error of the objective")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=120)
    return image.getvalue()
