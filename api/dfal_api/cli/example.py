"""`dfal example`: write a folder that is ready to run."""

import argparse
import os
import shlex
from pathlib import Path

from dfal_workers.commands.running import Subparsers
from dfal_workers.errors import InputError

_DEFAULT = "diabetes"


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "example",
        help="write a ready-to-run folder",
        description="Write site files and a spec: real data (diabetes, cancer) or the DFAL paper's "
        "problem (paper).",
    )
    parser.add_argument(
        "name",
        nargs="?",
        default=_DEFAULT,
        help="diabetes, cancer, survival, counts, paper, low-rank or policy",
    )
    parser.add_argument("folder", nargs="?", type=Path, help="new or empty (default: the name)")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from dfal.examples import FOLDERS, write_example

    if (
        args.folder is None
        and args.name not in FOLDERS
        and (os.sep in args.name or args.name == ".")
    ):
        args.folder = Path(args.name)
        args.name = _DEFAULT
    try:
        spec = write_example(args.name, args.folder or Path(args.name))
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    print(f"Wrote {FOLDERS[args.name]}. Run it with:\n  dfal solve {shlex.quote(str(spec))}")
    return 0
