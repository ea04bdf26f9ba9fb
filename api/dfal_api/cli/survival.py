"""`dfal survival`: Kaplan-Meier curves and the log-rank test, from site files."""

import argparse

from dfal.advice import options_named
from dfal_api.cli.reading import LIST
from dfal_api.cli.study import add_site_arguments, given_flags, run_study, sites_spec, study_flags
from dfal_workers.commands.running import Subparsers

_ROLES = ["target", "event", "entry", "positive", "weights", "formula", "match_case", "numeric"]
_KEYS = ["by", "times"]
_FLAGS = study_flags(*_ROLES, *_KEYS)


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "survival",
        help="Kaplan-Meier curves and the log-rank test",
        description="Estimate survival from one file per site, as if their rows were pooled. "
        "With --by, each group has a curve, and the log-rank test compares them. "
        "--report draws the curves.",
    )
    columns = parser.add_argument_group("columns")
    columns.add_argument("--target", metavar="NAME", help="the time until the event or censoring")
    columns.add_argument("--event", metavar="NAME", help="whether that time ends in an event")
    columns.add_argument("--positive", **LIST, metavar="VALUE", help="what counts as an event")
    columns.add_argument("--entry", metavar="NAME", help="the time after which a row is at risk")
    columns.add_argument("--by", metavar="NAME", help="the column of groups")
    columns.add_argument("--formula", metavar="TEXT", help="as in R: 'Surv(days, died) ~ arm'")
    columns.add_argument("--weights", metavar="NAME", help="how many people each row stands for")
    columns.add_argument("--numeric", **LIST, metavar="NAME", help="read durations as numbers")
    columns.add_argument(
        "--match-case", action="store_true", default=None, help="tell Yes from yes in labels"
    )
    parser.add_argument(
        "--times", **LIST, type=float, metavar="T", help="at which to report (default: round ones)"
    )
    add_site_arguments(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    with options_named(_FLAGS):
        spec = {"kind": "survival"} | sites_spec(args, *_ROLES) | given_flags(args, *_KEYS)
    return run_study(spec, args, _FLAGS)
