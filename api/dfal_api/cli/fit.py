"""`dfal fit`: from site files to a model, with no spec file."""

import argparse
import os
import sys
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dfal.advice import options_named
from dfal_api.cli.output import Subparsers, add_output_options, check_writable, report, write_file
from dfal_api.cli.reading import LIST, add_reading_options, flags_of, reading_options
from dfal_api.cli.solve import add_backend_options, solve_with_progress
from dfal_api.cli.text import listing
from dfal_workers.errors import InputError
from dfal_workers.model.losses import LOSSES
from dfal_workers.model.penalties import PENALTIES

if TYPE_CHECKING:
    from dfal_workers.data.preview import Preview

_ROLES = ("target", "features", "exclude", "categorical", "weights", "positive", "match_case")
_FLAGS = flags_of(*_ROLES, "loss") | {
    "split.by": "--split-by",
    "solver.method": "--method",
    "solver.max_rounds": "--max-rounds",
    "solver.tolerance": "--tolerance",
    "path.min_ratio": "--min-ratio",
    "cross_validation.folds": "--folds",
}
_MOST_LEVELS = 30
_TERMS = {"lasso": ["l1"], "elastic-net": ["l1", "ridge"]} | {
    name: [name] for name, penalty in PENALTIES.items() if name != "l1" and penalty.needs_no_more()
}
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
        "weight. A target with two values gets the logistic loss, and text columns are categories.",
    )
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="one for each site")
    columns = parser.add_argument_group("columns")
    columns.add_argument("--target", metavar="NAME", help="the column to predict")
    columns.add_argument("--features", **LIST, metavar="NAME", help="default: all the others")
    columns.add_argument("--exclude", **LIST, metavar="NAME", help="columns to leave out")
    columns.add_argument("--categorical", **LIST, metavar="NAME", help="one feature for each level")
    columns.add_argument("--weights", metavar="NAME", help="the column of row weights")
    columns.add_argument("--positive", **LIST, metavar="VALUE", help="the positive class")
    columns.add_argument(
        "--match-case", action="store_true", default=None, help="tell Yes from yes in labels"
    )
    columns.add_argument("--split-by", metavar="NAME", help="with one file: the column of sites")
    model = parser.add_argument_group("model")
    model.add_argument("--loss", choices=list(LOSSES))
    model.add_argument("--penalty", choices=[*_TERMS, "none"], default="lasso")
    for key, meaning in {key: meaning for key, _, meaning in _PARAMETERS}.items():
        text = f"for {' and '.join(_TAKERS[key])}: {meaning}"
        model.add_argument(flags_of(key)[key], type=float, help=text)
    choice = model.add_mutually_exclusive_group()
    choice.add_argument("--alpha", type=float, help="the penalty's weight; skips cross-validation")
    choice.add_argument("--folds", default="5", help="a number, or 'sites' (default: 5)")
    model.add_argument("--one-se", action="store_true", help="pick the one-standard-error weight")
    model.add_argument(
        "--min-ratio", type=float, metavar="R", help="the smallest weight to try, over the largest"
    )
    solver = parser.add_argument_group("solver")
    solver.add_argument("--method", help="the solver's method (default: auto)")
    solver.add_argument("--max-rounds", type=int, metavar="N", help="for each fit (default: 20000)")
    solver.add_argument("--tolerance", type=float, help="the relative gap to reach (default: 1e-6)")
    add_reading_options(parser)
    add_backend_options(parser)
    add_output_options(parser)
    parser.add_argument("--save-spec", type=Path, metavar="FILE", help="write the equivalent spec")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    check_writable([args.out, args.csv, args.save_spec], args.files)
    if len({os.path.realpath(path) for path in args.files}) < len(args.files):
        raise InputError("a file is listed twice, which would count its rows twice")
    if args.split_by and len(args.files) > 1:
        raise InputError("--split-by cuts one file into sites; with several, each file is a site")
    if args.min_ratio is not None and (args.alpha is not None or args.penalty == "none"):
        raise InputError("--min-ratio is for cross-validation, which --alpha or no penalty skips")
    with options_named(_FLAGS):
        spec = _spec(args)
        if args.save_spec is not None:
            _save(spec, args.save_spec)
        result = solve_with_progress(spec, args)
    return report(result, args)


def _spec(args: argparse.Namespace) -> dict[str, Any]:
    data = reading_options(args, *_ROLES)
    spec: dict[str, Any] = {"data": data}
    if args.split_by:
        data |= {"path": str(args.files[0]), "split": {"by": args.split_by}}
    else:
        named = zip(_site_names(args.files), args.files, strict=True)
        spec["nodes"] = [{"name": name, "data": {"path": str(path)}} for name, path in named]
    targets = _look_at_columns(args, data)
    binary = args.positive or (args.loss is None and _holds_classes(targets, spec))
    spec["loss"] = {"type": args.loss or ("logistic" if binary else "squared")}
    if args.loss is None:
        print(f"Using the {spec['loss']['type']} loss.", file=sys.stderr)
    spec["standardize"] = True
    if args.penalty != "none":
        terms = _TERMS[args.penalty]
        weight = (1.0 if args.alpha is None else args.alpha) / len(terms)
        spec["penalties"] = [{"type": kind, "weight": weight} for kind in terms]
        if args.alpha is None:
            folds = int(args.folds) if args.folds.isdecimal() else args.folds
            select = "one_se" if args.one_se else "best"
            spec["cross_validation"] = {"folds": folds, "select": select}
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


def _site_names(paths: list[Path]) -> list[str]:
    stems = [path.name.split(".")[0] or path.name for path in paths]
    names = stems if len(set(stems)) == len(stems) else [str(path) for path in paths]
    return [os.fsencode(name).decode(errors="replace") for name in names]


def _look_at_columns(args: argparse.Namespace, data: dict[str, Any]) -> "list[Preview]":
    """Add text columns to `categorical`. Gives the target column of each file."""
    from dfal.driver.setup.sources import with_options
    from dfal.spec.loading import parse_options
    from dfal_workers.data import Options, Source
    from dfal_workers.data.names import fold
    from dfal_workers.data.preview import preview_columns

    options = with_options(Options(), parse_options(data))
    named = (args.target, args.weights, args.split_by, *options.exclude, *options.categorical)
    decided = {fold(name) for name in named if name}
    chosen = {fold(name) for name in options.features or ()}
    texts: dict[str, str] = {}
    targets, ruled_out = [], set()
    for path in args.files:
        height, columns = preview_columns(Source("", path=str(path), options=options))
        if columns and args.target is None:
            names = listing([column.name for column in columns])
            raise InputError(f"say which column to predict with --target; {path} has {names}")
        for column in columns:
            key = fold(column.name)
            if key == fold(args.target):
                targets.append(column)
            elif column.distinct and key not in decided and (not chosen or key in chosen):
                # Identifiers and dates are text too, but hardly ever repeat.
                if column.numeric or column.distinct > min(_MOST_LEVELS, max(2, height // 2)):
                    ruled_out.add(key)
                texts.setdefault(key, column.name)
    if found := [name for key, name in texts.items() if key not in ruled_out]:
        data["categorical"] = [*options.categorical, *found]
        print(f"Treating {listing(found)} as categorical.", file=sys.stderr)
    return targets


def _holds_classes(targets: "list[Preview]", spec: dict[str, Any]) -> bool:
    from dfal.checking import target_is_an_outcome

    if any(target.distinct > _MOST_LEVELS for target in targets):
        return False
    is_text = bool(targets) and not any(target.numeric for target in targets)
    return is_text or target_is_an_outcome(spec)


def _save(spec: dict[str, Any], path: Path) -> None:
    import copy
    import json

    import yaml

    spec = copy.deepcopy(spec)
    for section in (spec["data"], *(node["data"] for node in spec.get("nodes", []))):
        if "path" in section:
            real = os.path.realpath(section["path"])
            section["path"] = os.path.relpath(real, path.parent.resolve())
    if path.suffix.lower() == ".json":
        write_file(path, json.dumps(spec, indent=2) + "\n")
    else:
        write_file(path, yaml.safe_dump(spec, sort_keys=False, allow_unicode=True))
