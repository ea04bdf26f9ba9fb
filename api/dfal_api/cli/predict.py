"""`dfal predict`: score new rows with a saved result."""

import argparse
import sys
from pathlib import Path

from dfal.advice import options_named
from dfal_api.cli.output import check_writable, write_file
from dfal_api.cli.paths import data_path
from dfal_api.cli.reading import LIST, add_reading_options, flags_of, reading_options
from dfal_workers.commands.running import Subparsers, print_utf8
from dfal_workers.commands.text import printable

_OWN_FLAGS = ("site", "interval", "times", "identifier", "lines")
_FLAGS = flags_of(*_OWN_FLAGS, "inference") | {"penalties": "--penalty"}
"""Advice may name those of `dfal fit`."""


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "predict",
        help="score new rows with a saved result",
        description="Print one prediction for each row of DATA, as CSV. Columns match by name.",
    )
    parser.add_argument("result", type=Path, help="a file saved with --out")
    parser.add_argument(
        "data", type=data_path, help="the rows to score, in any format that fit reads"
    )
    parser.add_argument("--json", action="store_true", help="write JSON in place of CSV")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write to this file")
    parser.add_argument(
        "--site", help="whose rows these are, if each site has its own intercept or baseline"
    )
    parser.add_argument("--interval", action="store_true", help="add 95%% confidence intervals")
    parser.add_argument(
        "--times", **LIST, type=float, metavar="T", help="add survival at times that fit stored"
    )
    parser.add_argument("--identifier", metavar="NAME", help="a column to copy to the output")
    parser.add_argument("--lines", action="store_true", help="add each row's line in DATA")
    add_reading_options(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from dfal.prediction import predict, predictions_csv

    check_writable([args.out], [args.result, args.data])
    with options_named(_FLAGS):
        prediction = predict(args.result, args.data, **reading_options(args, *_OWN_FLAGS))
    for warning in prediction.warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)
    if prediction.relative_to:
        print(f"The hazards are relative to {prediction.relative_to}.", file=sys.stderr)
    text = prediction.model_dump_json() + "\n" if args.json else predictions_csv(prediction)
    if args.out is None:
        print_utf8(text)
    else:
        write_file(args.out, text)
    return 0
