"""`dfal describe`: from site files to a paper's first table."""

import argparse

from dfal.advice import options_named
from dfal_api.cli.reading import LIST
from dfal_api.cli.study import add_site_arguments, given_flags, run_study, sites_spec, study_flags
from dfal_workers.commands.running import Subparsers

_ROLES = ["features", "exclude", "categorical", "numeric", "match_case"]
_KEYS = ["by", "compare_sites"]
_FLAGS = study_flags(*_ROLES, *_KEYS)


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "describe",
        help="count and summarise the sites' columns",
        description="Give a paper's first table: counts, missing values, means and exact pooled "
        "quartiles, overall, by site and by group. Text columns are categories.",
    )
    columns = parser.add_argument_group("columns")
    columns.add_argument("--by", metavar="NAME", help="the column whose groups stand side by side")
    columns.add_argument("--features", **LIST, metavar="NAME", help="default: all")
    columns.add_argument("--exclude", **LIST, metavar="NAME", help="columns to leave out")
    columns.add_argument("--categorical", **LIST, metavar="NAME", help="count each value")
    columns.add_argument(
        "--numeric", **LIST, metavar="NAME", help="read codes or durations as numbers"
    )
    columns.add_argument(
        "--match-case", action="store_true", default=None, help="tell Yes from yes in labels"
    )
    columns.add_argument(
        "--compare-sites", action="store_true", help="ask masked sites for their own figures too"
    )
    add_site_arguments(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    with options_named(_FLAGS):
        spec = {"kind": "describe"} | sites_spec(args, *_ROLES) | given_flags(args, *_KEYS)
    return run_study(spec, args, _FLAGS)
