"""`dfal solve`: run a spec file."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dfal_api.cli.display import ProgressDisplay
from dfal_api.cli.output import add_output_options, check_writable, outputs, report, write_file
from dfal_api.presenting.report import RunLog
from dfal_api.presenting.trace import trace_csv, trace_of
from dfal_workers.commands.running import Subparsers
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal.events import Progress
    from dfal.result import AnyResult


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "solve", help="solve the problem in a spec file", description="Solve a spec file's problem."
    )
    parser.add_argument("spec", type=Path, help="a JSON or YAML file")
    parser.add_argument("--method", help="use this in place of the spec's solver.method")
    add_backend_options(parser)
    add_output_options(parser)
    add_trace_option(parser)
    parser.set_defaults(run=_run)


def add_backend_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend", choices=["local", "ray"], help="where the nodes run (default: local)"
    )
    parser.add_argument("--address", help="a Ray cluster to join; implies --backend ray")


def add_trace_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trace", type=Path, metavar="FILE", help="save the costs and the gap at each check as CSV"
    )


def backend_of(args: argparse.Namespace) -> dict[str, Any]:
    if args.address and args.backend == "local":
        raise InputError("--address names a Ray cluster, so it cannot go with --backend local")
    backend = args.backend or ("ray" if args.address else "local")
    return {"backend": backend, "address": args.address}


def solve_with_progress(
    spec: Path | Mapping[str, Any], args: argparse.Namespace, history: list[Progress] | None = None
) -> tuple[AnyResult, RunLog]:
    """`history` gets all the progress, of which the log keeps only enough for a plot."""
    log = RunLog(None)

    def on_progress(progress: Progress) -> None:
        display.update(progress)
        log.add("progress", progress.model_dump())
        if history is not None:
            history.append(progress)

    # Whatever a library prints must stay out of a JSON result.
    with redirect_stdout(sys.stderr), ProgressDisplay() as display:
        from dfal.solving import run

        method = getattr(args, "method", None)
        return run(spec, method=method, on_progress=on_progress, **backend_of(args)), log


def files_of(path: Path) -> list[Path]:
    """The spec file and every file that it names."""
    from dfal.spec import load_spec

    spec = load_spec(path)
    sections = [spec.data, spec.graph, *(node.data for node in spec.nodes)]
    return [path, *(path.parent / one.path for one in sections if one and one.path)]


def _run(args: argparse.Namespace) -> int:
    if outputs(args) or args.trace:
        check_writable([*outputs(args), args.trace], files_of(args.spec))
    history: list[Progress] = []
    result, log = solve_with_progress(args.spec, args, history if args.trace else None)
    code = report(result, log, args)
    if args.trace is not None:
        trace = trace_of(history, result) if result.kind == "fit" else []
        write_file(args.trace, trace_csv(trace))
    return code
