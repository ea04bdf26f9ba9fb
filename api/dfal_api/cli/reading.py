"""The flags that stand for a spec's reading options."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dfal_workers.errors import InputError

_FILE_OPTIONS = (
    "columns",
    "missing_values",
    "on_missing",
    "separator",
    "decimal",
    "encoding",
    "sheet",
    "skip_lines",
)
LIST: dict[str, Any] = {"nargs": "+", "action": "extend"}


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    group.add_argument("--columns", **LIST, metavar="NAME", help="names for a file with no header")
    group.add_argument("--missing-values", **LIST, metavar="TEXT", help="more marks for 'missing'")
    group.add_argument(
        "--on-missing", choices=["error", "drop", "mean"], help="what to do with a missing value"
    )
    group.add_argument("--separator", type=_separator, help="one character, or tab or space")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="settles 1,234")
    group.add_argument("--encoding", help="such as cp1251 or gbk")
    group.add_argument("--sheet", help="the sheet of a workbook")
    group.add_argument("--skip-lines", **LIST, type=int, metavar="N", help="line numbers to ignore")


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def reading_options(args: argparse.Namespace, *others: str) -> dict[str, Any]:
    values = {name: getattr(args, name) for name in (*_FILE_OPTIONS, *others)}
    return {name: value for name, value in values.items() if value is not None}


@contextmanager
def options_as_flags(*others: str) -> Iterator[None]:
    """Make an error advise `--on-missing` where it would advise a spec's 'on_missing'."""
    try:
        yield
    except InputError as error:
        # A column may share an option's name, so go by the word before it.
        lead = r"\b(set|with|under|or|give|which|check|list|and|logistic|in) "
        pattern = lead + f"'({'|'.join((*_FILE_OPTIONS, *others))})'"
        text = re.sub(
            pattern, lambda found: f"{found[1]} --{found[2].replace('_', '-')}", str(error)
        )
        raise InputError(text) from None
