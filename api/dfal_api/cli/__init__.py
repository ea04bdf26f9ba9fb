"""The `dfal` command."""

import argparse
import atexit
import gc
import sys
from collections.abc import Sequence

from dfal_api.cli import (
    check,
    compare,
    describe,
    example,
    fit,
    predict,
    remote,
    serve,
    solve,
    survival,
    validate,
)
from dfal_api.cli.abbreviations import spelt_out
from dfal_workers.commands import policy, site
from dfal_workers.commands.running import parser_for, run_command

_COMMANDS = [fit, describe, survival, validate, predict, solve, check, example, compare]
_COMMANDS += [serve, remote, site, policy]


def build_parser() -> argparse.ArgumentParser:
    return parser_for(_COMMANDS, "Fit one convex model to data that stays at several sites.")


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # Python would search all the libraries' objects for cycles on its way out.
        atexit.register(gc.freeze)
    return run_command(build_parser(), spelt_out(sys.argv[1:] if argv is None else argv))
