"""From a command line to an exit code. A command imports its libraries only when it runs."""

import argparse
import io
import os
import sys
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TypeAlias

from dfal_workers import __version__
from dfal_workers.commands.text import printable
from dfal_workers.errors import InputError

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def parser_for(commands: Iterable[ModuleType], description: str) -> argparse.ArgumentParser:
    """Each module's `register` adds its commands."""
    parser = argparse.ArgumentParser(
        prog="dfal",
        description=description,
        epilog="Exit codes: 0 converged or done, 1 ended otherwise, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"dfal {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in commands:
        command.register(subparsers)
    return parser


def run_command(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if not arguments:
        parser.print_help(sys.stderr)
        return 2
    args = parser.parse_args(arguments)
    try:
        code: int = args.run(args)
        sys.stdout.flush()
        return code
    except InputError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except MemoryError:
        return _fail("there is not enough memory for this problem", 1)
    except Exception as error:
        if os.environ.get("DFAL_DEBUG"):
            raise
        if isinstance(error, OSError | RuntimeError):
            return _fail(str(error), 1)
        return _fail(f"unexpected {error!r}; set DFAL_DEBUG=1 for the details", 1)


def _fail(message: str, code: int) -> int:
    print(f"dfal: {printable(message)}", file=sys.stderr)
    return code


def print_utf8(text: str) -> None:
    """For output that programs read, whatever the locale."""
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())
