"""What `fit`, `describe`, `survival` and `validate` share: from sites and flags to a result."""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dfal.advice import options_named
from dfal_api.cli.output import add_output_options, check_writable, outputs, report, write_file
from dfal_api.cli.paths import data_path, real_files, site_names
from dfal_api.cli.reading import LIST, add_reading_options, flags_of, reading_options
from dfal_api.cli.service import add_service_options, client_for, follow
from dfal_api.cli.solve import add_backend_options, solve_with_progress
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal.result import AnyResult
    from dfal_api.presenting.report import RunLog

_COHORT = ("where", "derive")


def add_site_arguments(parser: argparse.ArgumentParser) -> None:
    """A command adds its own flags first."""
    parser.add_argument(
        "files",
        type=data_path,
        nargs="+",
        metavar="FILE",
        help="one for each site; or a folder, pattern or URL. With --url: SITE:TABLE",
    )
    rows = parser.add_argument_group("rows")
    rows.add_argument("--where", metavar="EXPR", help="the rows to keep: 'age >= 18'")
    rows.add_argument("--derive", **LIST, metavar="NAME=EXPR", help="new columns: 'bmi=kg / m^2'")
    rows.add_argument("--split-by", metavar="NAME", help="with one file: the column of sites")
    rows.add_argument("--parts", type=int, metavar="N", help="with one file: cut it into N nodes")
    add_reading_options(parser)
    add_backend_options(parser)
    add_service_options(parser, "run at the sites of this service. The token is DFAL_TOKEN")
    add_output_options(parser)
    parser.add_argument("--purpose", metavar="TEXT", help="what the sites' owners are told")
    parser.add_argument("--save-spec", type=Path, metavar="FILE", help="write the equivalent spec")


def study_flags(*keys: str) -> dict[str, str]:
    """For `options_named`. `keys` are those that have a flag of the same name."""
    return flags_of(*_COHORT, *keys) | {"split.by": "--split-by", "split.parts": "--parts"}


def sites_spec(args: argparse.Namespace, *roles: str) -> dict[str, Any]:
    """A spec's `data` and `nodes`. `roles` are the command's own flags that belong in `data`."""
    spec: dict[str, Any] = {} if args.purpose is None else {"purpose": args.purpose}
    spec["data"] = reading_options(args, *_COHORT, *roles)
    if args.url is not None:
        return spec | {"nodes": _tables(args)}
    _check_files(args)
    if (split := _split(args)) is None:
        named = zip(site_names(args.files), args.files, strict=True)
        spec["nodes"] = [{"name": name, "data": {"path": path}} for name, path in named]
    else:
        spec["data"] |= {"path": args.files[0], "split": split}
    return spec


def _check_files(args: argparse.Namespace) -> None:
    if args.ca_file is not None:
        raise InputError("--ca-file goes with --url")
    check_writable([*outputs(args), args.save_spec], args.files)
    files = [file for path in args.files for file in real_files(path)]
    if len(set(files)) < len(files):
        raise InputError("a file is listed twice, which would count its rows twice")


def _tables(args: argparse.Namespace) -> list[dict[str, Any]]:
    from dfal.remote_tables import table_nodes

    for key in ("split_by", "parts", "backend", "address"):
        if getattr(args, key) is not None:
            raise InputError(f"{flags_of(key)[key]} is for files, so it cannot go with --url")
    check_writable([*outputs(args), args.save_spec])
    return table_nodes(args.files)


def _split(args: argparse.Namespace) -> dict[str, Any] | None:
    if args.split_by and args.parts is not None:
        raise InputError("give only one of --split-by and --parts")
    if not args.split_by and args.parts is None:
        return None
    if len(args.files) > 1:
        flag = "--split-by" if args.split_by else "--parts"
        raise InputError(f"{flag} cuts one file into sites; with several, each file is a site")
    return {"by": args.split_by} if args.split_by else {"parts": args.parts}


def given_flags(args: argparse.Namespace, *keys: str) -> dict[str, Any]:
    """Top-level keys of a spec, from the flags of the same names."""
    return {key: value for key in keys if (value := getattr(args, key))}


def run_study(spec: dict[str, Any], args: argparse.Namespace, flags: dict[str, str]) -> int:
    """Gives the exit code."""
    with options_named(flags):
        result, log = result_of(spec, args)
    return report(result, log, args)


def result_of(spec: dict[str, Any], args: argparse.Namespace) -> "tuple[AnyResult, RunLog]":
    if args.save_spec is not None:
        _save(spec, args.save_spec)
    if args.url is None:
        return solve_with_progress(spec, args)
    with client_for(args) as client:
        job = client.submit(spec, method=getattr(args, "method", None))
        print(f"job {job.id}", file=sys.stderr)
        return follow(client, job.id)


def _save(spec: dict[str, Any], path: Path) -> None:
    import copy
    import json

    import yaml

    spec = copy.deepcopy(spec)
    for section in (spec["data"], *(node["data"] for node in spec.get("nodes", []))):
        if "path" in section and "://" not in section["path"]:
            real = os.path.realpath(section["path"])
            section["path"] = os.path.relpath(real, path.parent.resolve())
    if path.suffix.lower() == ".json":
        write_file(path, json.dumps(spec, indent=2) + "\n")
    else:
        write_file(path, yaml.safe_dump(spec, sort_keys=False, allow_unicode=True))
