"""`dfal fit`: from site files to a model, with no spec file."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from dfal.advice import options_named
from dfal.menus import PENALTY_CHOICES
from dfal_api.cli.guessing import (
    choose_loss,
    look_at_columns,
    look_at_tables,
    take_roles_from_formula,
)
from dfal_api.cli.output import report
from dfal_api.cli.reading import LIST, flags_of
from dfal_api.cli.study import add_site_arguments, given_flags, result_of, sites_spec, study_flags
from dfal_workers.commands.running import Subparsers
from dfal_workers.errors import InputError
from dfal_workers.model.losses import LOSSES
from dfal_workers.model.penalties import PENALTIES

_ROLES = ["target", "features", "exclude", "categorical", "weights", "positive", "match_case"]
_ROLES += ["offset", "exposure", "event", "numeric", "formula", "entry", "strata"]
_ADDITIONS = ["tests", "compare_sites", "baseline", "times"]
_FLAGS = study_flags(*_ROLES, *_ADDITIONS, "loss", "reference", "intercept", "inference") | {
    "penalties": "--penalty",
    "cross_validation.by": "--folds-by",
    "cross_validation.stratify": "--stratify",
    "solver.method": "--method",
    "solver.max_rounds": "--max-rounds",
    "solver.tolerance": "--tolerance",
    "path.min_ratio": "--min-ratio",
    "cross_validation.folds": "--folds",
}
_TERMS = {
    name: types
    for name, types in PENALTY_CHOICES.items()
    if all(PENALTIES[each].needs_no_more() for each in types)
}
_INTERCEPTS = {"shared": True, "per-site": "per-site", "none": False}
_PARAMETERS = [
    (each.name, definition.name, each.metadata.get("description"))
    for definition in (*LOSSES.values(), *PENALTIES.values())
    for each in fields(definition)
    if each.type is float
]
_TAKERS = {key: [name for own, name, _ in _PARAMETERS if own == key] for key, *_ in _PARAMETERS}


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="fit a model to site files, with no spec",
        description="Fit a standardized lasso to one file per site. Cross-validation picks the "
        "weight. The loss follows the target, and text columns are categories. With "
        "--penalty none, it prints a table with standard errors.",
    )
    columns = parser.add_argument_group("columns")
    columns.add_argument("--target", metavar="NAME", help="the column to predict")
    columns.add_argument("--formula", metavar="TEXT", help="as in R: 'sick ~ arm * sex + log(crp)'")
    columns.add_argument("--features", **LIST, metavar="NAME", help="default: all the others")
    columns.add_argument("--exclude", **LIST, metavar="NAME", help="columns to leave out")
    columns.add_argument("--categorical", **LIST, metavar="NAME", help="one feature for each level")
    columns.add_argument(
        "--numeric", **LIST, metavar="NAME", help="read codes or durations as numbers"
    )
    columns.add_argument("--weights", metavar="NAME", help="the column of row weights")
    columns.add_argument("--positive", **LIST, metavar="VALUE", help="the positive class, or event")
    columns.add_argument("--event", metavar="NAME", help="whether the target, a time, ends in one")
    columns.add_argument("--entry", metavar="NAME", help="the time from which a row is at risk")
    columns.add_argument("--strata", **LIST, metavar="NAME", help="a baseline for each level")
    columns.add_argument("--exposure", metavar="NAME", help="the time or size that a count is over")
    columns.add_argument("--offset", metavar="NAME", help="a column to add to the prediction")
    columns.add_argument(
        "--reference", **LIST, metavar="NAME=LEVEL", help="a level that gets no feature"
    )
    columns.add_argument(
        "--match-case", action="store_true", default=None, help="tell Yes from yes in labels"
    )
    model = parser.add_argument_group("model")
    model.add_argument("--loss", choices=list(LOSSES))
    model.add_argument("--penalty", choices=[*_TERMS, "none"], help="default: lasso")
    model.add_argument(
        "--feature-weights", **LIST, metavar="NAME=FACTOR", help="on the penalty; 0 lifts it"
    )
    model.add_argument("--intercept", choices=_INTERCEPTS, help="default: shared")
    model.add_argument(
        "--inference",
        choices=["model", "robust", "by_site", "none"],
        help="the kind of standard errors, with no penalty (default: model)",
    )
    model.add_argument("--tests", action="store_true", help="test whole terms, with no penalty")
    model.add_argument(
        "--compare-sites", action="store_true", help="also fit each site alone, with no penalty"
    )
    model.add_argument(
        "--baseline", choices=["per-site", "shared"], help="of a Cox model (default: per-site)"
    )
    model.add_argument(
        "--times", **LIST, type=float, metavar="T", help="store a Cox model's baseline at these"
    )
    for key, meaning in {key: meaning for key, _, meaning in _PARAMETERS}.items():
        text = f"for {' and '.join(_TAKERS[key])}: {meaning}"
        model.add_argument(flags_of(key)[key], type=float, help=text)
    choice = model.add_mutually_exclusive_group()
    choice.add_argument("--alpha", type=float, help="the penalty's weight; skips cross-validation")
    choice.add_argument("--folds", default="5", help="a number, or 'sites' (default: 5)")
    choice.add_argument("--folds-by", metavar="NAME", help="a column that gives each row's fold")
    model.add_argument("--stratify", action="store_true", help="balance classes or events in folds")
    model.add_argument("--one-se", action="store_true", help="pick the one-standard-error weight")
    model.add_argument(
        "--min-ratio", type=float, metavar="R", help="the smallest weight to try, over the largest"
    )
    solver = parser.add_argument_group("solver")
    solver.add_argument("--method", help="the solver's method (default: auto)")
    solver.add_argument("--max-rounds", type=int, metavar="N", help="for each fit (default: 20000)")
    solver.add_argument("--tolerance", type=float, help="the relative gap to reach (default: 1e-6)")
    add_site_arguments(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    wants_table = args.inference not in (None, "none") or args.tests or args.compare_sites
    args.penalty = args.penalty or ("none" if wants_table and args.alpha is None else "lasso")
    for key in ("min_ratio", "stratify", "folds_by"):
        if getattr(args, key) and (args.alpha is not None or args.penalty == "none"):
            flag = flags_of(key)[key]
            raise InputError(f"{flag} is for cross-validation, which --alpha or no penalty skips")
    with options_named(_FLAGS):
        spec = _spec(args)
        try:
            result, log = result_of(spec, args)
        except InputError as error:
            if wants_table or args.inference or "inference" not in error.options:
                raise
            print("There are too many terms for a table of standard errors.", file=sys.stderr)
            result, log = result_of(spec | {"inference": None}, args)
    return report(result, log, args)


def _spec(args: argparse.Namespace) -> dict[str, Any]:
    spec = sites_spec(args, *_ROLES)
    data = spec["data"]
    take_roles_from_formula(args)
    if args.url is None:
        loss = choose_loss(args, look_at_columns(args, data), spec)
    else:
        loss = look_at_tables(args, spec)
    spec["loss"] = {"type": loss}
    if args.reference:
        data["reference"] = _pairs(args.reference, "--reference", "LEVEL", str.partition)
    if args.intercept:
        spec["intercept"] = _INTERCEPTS[args.intercept]
    spec["standardize"] = True
    spec |= _penalty_keys(args) | given_flags(args, *_ADDITIONS)
    usual = "model" if args.penalty == "none" and LOSSES[loss].likelihood else "none"
    if (inference := args.inference or usual) != "none":
        spec["inference"] = inference
    for name, users in _TAKERS.items():
        if (value := getattr(args, name)) is not None:
            takers = [f for f in (spec["loss"], *spec.get("penalties", [])) if f["type"] in users]
            if not takers:
                raise InputError(f"{flags_of(name)[name]} goes with {' or '.join(users)}")
            takers[0][name] = value
    if args.min_ratio is not None:
        spec["path"] = {"min_ratio": args.min_ratio}
    limits = {"max_rounds": args.max_rounds, "tolerance": args.tolerance}
    if solver := {key: value for key, value in limits.items() if value is not None}:
        spec["solver"] = solver
    return spec


def _penalty_keys(args: argparse.Namespace) -> dict[str, Any]:
    terms = _TERMS.get(args.penalty, [])
    if args.feature_weights and not (terms and set(terms) <= {"l1", "ridge"}):
        raise InputError("--feature-weights goes with the lasso, ridge or elastic-net --penalty")
    if not terms:
        return {}
    shared: dict[str, Any] = {"weight": (1.0 if args.alpha is None else args.alpha) / len(terms)}
    keys: dict[str, Any] = {"penalties": [{"type": kind} | shared for kind in terms]}
    for penalty in keys["penalties"] if args.feature_weights else ():
        factors = _pairs(args.feature_weights, "--feature-weights", "FACTOR", str.rpartition)
        penalty["feature_weights"] = {name: _number(text) for name, text in factors.items()}
    if args.alpha is None:
        folds = int(args.folds) if args.folds.isdecimal() else args.folds
        cut = {"by": args.folds_by} if args.folds_by else {"folds": folds}
        select = {"select": "one_se" if args.one_se else "best"}
        keys["cross_validation"] = cut | select | ({"stratify": True} if args.stratify else {})
    return keys


def _pairs(
    words: list[str], flag: str, value: str, cut: Callable[[str, str], tuple[str, str, str]]
) -> dict[str, str]:
    pairs = [cut(word, "=")[::2] for word in words]
    if not all(map(all, pairs)):
        raise InputError(f"{flag} takes NAME={value}")
    return dict(pairs)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"--feature-weights takes NAME=FACTOR, and '{text}' is no number"
        ) from None
