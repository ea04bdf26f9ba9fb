"""Where a result goes: the terminal, a JSON file, a CSV file, a report."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from dfal_api.cli.paths import real_files
from dfal_api.cli.summary import summary_text
from dfal_api.presenting.report import RunLog, html_report
from dfal_workers.commands.running import print_utf8
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal.result import AnyResult


def add_output_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "--json", action="store_true", help="print the result as JSON, and only that"
    )
    group.add_argument("--out", type=Path, metavar="FILE", help="save the result, for dfal predict")
    group.add_argument(
        "--csv", type=Path, metavar="FILE", help="save the coefficients or table as CSV"
    )
    group.add_argument(
        "--report", type=Path, metavar="FILE", help="save the tables and plots as one HTML file"
    )


def outputs(args: argparse.Namespace) -> list[Path]:
    return [path for path in (args.out, args.csv, args.report) if path is not None]


def check_writable(outputs: Iterable[Path | None], inputs: Iterable[Path | str] = ()) -> None:
    """Refuse, before any work, a file that cannot be written or that the command reads."""
    paths = [path for path in outputs if path is not None]
    taken = {file for path in inputs if paths for file in real_files(path)}
    for path in paths:
        if os.path.realpath(path) in taken:
            raise InputError(f"will not write over {path}, which this command also uses")
        taken.add(os.path.realpath(path))
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")


def report(result: AnyResult, log: RunLog, args: argparse.Namespace) -> int:
    """Save and print the result. Gives the exit code."""
    try:
        if args.out is not None:
            write_file(args.out, result.model_dump_json(indent=1) + "\n")
        if args.csv is not None:
            from dfal_api.presenting.studies import csv_of

            write_file(args.csv, csv_of(result))
        if args.report is not None:
            write_file(args.report, html_report(result, log))
    finally:
        # A full disk should not cost the answer too.
        if args.json:
            print_utf8(result.model_dump_json() + "\n")
        else:
            from dfal_api.presenting.studies import summary_of

            print(summary_text(summary_of(result)))
    return 0 if result.status == "converged" else 1


def write_file(path: Path, content: str | bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    content = content.encode() if isinstance(content, str) else content
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    real = Path(os.path.realpath(path))
    draft = real.with_name(f".dfal-{os.getpid()}.tmp")
    try:
        draft.write_bytes(content)
        if real.exists():
            draft.chmod(real.stat().st_mode)
        draft.replace(real)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
