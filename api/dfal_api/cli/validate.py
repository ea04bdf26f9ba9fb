"""`dfal validate`: a stored model's scores and calibration at other sites."""

import argparse
from pathlib import Path

from dfal_api.cli.output import check_writable, outputs
from dfal_api.cli.reading import LIST
from dfal_api.cli.study import add_site_arguments, given_flags, run_study, sites_spec, study_flags
from dfal_workers.commands.running import Subparsers

_ROLES = ["target", "event", "entry", "offset", "exposure", "positive", "weights", "numeric"]
_ADDITIONS = ["times", "compare_sites"]
_FLAGS = study_flags(*_ROLES, *_ADDITIONS) | {"model": "MODEL"}


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "validate",
        help="score a saved model at other sites, with its calibration",
        description="Compare a saved model's predictions with the outcomes in one file per site. "
        "The files are read as the model's own were, and columns match by name.",
    )
    parser.add_argument("model", type=Path, metavar="MODEL", help="a fit saved with --out")
    columns = parser.add_argument_group("columns, where they differ from the model's")
    columns.add_argument("--target", metavar="NAME", help="the outcome, or its time")
    columns.add_argument("--event", metavar="NAME", help="whether that time ends in one")
    columns.add_argument("--entry", metavar="NAME", help="the time from which a row is at risk")
    columns.add_argument("--exposure", metavar="NAME", help="the time or size that a count is over")
    columns.add_argument("--offset", metavar="NAME", help="a column to add to the prediction")
    columns.add_argument("--positive", **LIST, metavar="VALUE", help="the positive class, or event")
    columns.add_argument("--weights", metavar="NAME", help="the column of row weights")
    columns.add_argument(
        "--numeric", **LIST, metavar="NAME", help="read codes or durations as numbers"
    )
    shown = parser.add_argument_group("what to report")
    shown.add_argument(
        "--times", **LIST, type=float, metavar="T", help="compare a Cox model's risks at these"
    )
    shown.add_argument(
        "--compare-sites",
        action="store_true",
        help="refit at each site too, and show each site's scores even under masks",
    )
    add_site_arguments(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from dfal.prediction import load_result
    from dfal.studies.validate.model import NEEDED

    check_writable([*outputs(args), args.save_spec], [args.model])
    spec = {"kind": "validate", **sites_spec(args, *_ROLES), **given_flags(args, *_ADDITIONS)}
    result = load_result(args.model)
    spec["model"] = result.model_dump(mode="json", include=NEEDED, exclude_none=True)
    return run_study(spec, args, _FLAGS)
