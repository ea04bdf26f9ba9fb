"""`dfal check`: what each node would read, without solving."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from dfal_api.cli.service import add_service_options, client_for
from dfal_workers.commands.running import Subparsers, print_utf8
from dfal_workers.commands.text import listing, number, printable, table
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal.studies.check import NeededApproval, NodeReport, Report
    from dfal.tables import SiteTables


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "check",
        help="show what each node would read, without solving",
        description="Read every node's data and build the graph. Exits with 2 if a run would fail.",
    )
    parser.add_argument("spec", type=Path, help="a JSON or YAML file")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    add_service_options(parser, "ask the sites of this service. The token is DFAL_TOKEN")
    add_upload_option(parser)
    parser.set_defaults(run=_run)


def add_upload_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-upload",
        dest="upload",
        action="store_false",
        help="leave every path for the service to find under its data root",
    )


def _report(args: argparse.Namespace) -> Report:
    if args.url is not None:
        with client_for(args) as client:
            return client.check(args.spec, upload=args.upload)
    if args.ca_file or not args.upload:
        raise InputError("--ca-file and --no-upload go with --url")
    from dfal.checking import check

    return check(args.spec)


def _run(args: argparse.Namespace) -> int:
    report = _report(args)
    if args.json:
        print_utf8(report.model_dump_json() + "\n")
    else:
        print(
            "\n".join(_lines(report, "not read" if args.url is None else "no summary")), flush=True
        )
    for problem in report.problems:
        print(f"dfal: {printable(problem)}", file=sys.stderr)
    return 2 if report.problems else 0


def _lines(report: Report, unread: str) -> list[str]:
    lines = [site_text(report.policy), ""] if report.policy else []
    if report.nodes:
        heading = ("node", "rows kept", "dropped", "columns", "classes", "read as")
        refused = {one.node: f"refused: {one.rule}" for one in report.refusals if one.rule}
        rows = [_row(node, refused.get(node.name, unread)) for node in report.nodes]
        lines += [table([heading, *rows], "<>>><<"), ""]
    if report.features:
        lines.append(f"Features ({len(report.features):,}): {listing(report.features, 20)}")
    if report.classes and len(report.classes) > 2:
        lines.append(f"Classes ({len(report.classes):,}): {listing(report.classes, 20)}")
    elif report.classes:
        lines.append(printable("Classes: {} is negative, {} is positive".format(*report.classes)))
    if graph := report.graph:
        shape = f"{graph.edges:,} edges, spectral gap {number(graph.spectral_gap, 3)}"
        lines.append(f"Graph: connected, {shape if graph.edges else 'a single node'}")
    lines += map(_approval_line, report.approvals)
    lines += [f"Warning: {printable(warning)}" for warning in report.warnings]
    if report.problems:
        return lines
    return [*lines, "Ready to solve, once approved." if report.approvals else "Ready to solve."]


def _approval_line(needed: NeededApproval) -> str:
    where = f" at {_labels(needed.placement)}" if needed.placement else ""
    reasons = ", and ".join(needed.reasons)
    return printable(f"Needs the owner's approval for {listing(needed.nodes)}{where}, as {reasons}")


def _labels(placement: dict[str, str]) -> str:
    return "{" + ", ".join(f"{key}: {value}" for key, value in placement.items()) + "}"


def _row(node: NodeReport, why_unread: str) -> tuple[str, ...]:
    if node.form is None:
        return (node.name, "-", "-", "-", "-", why_unread)
    classes = ", ".join(f"{label}: {count:,}" for label, count in node.classes.items())
    figures = node.rows, node.dropped, node.column_count
    counts = ("-" if count is None else f"{count:,}" for count in figures)
    return (node.name, *counts, classes or "-", node.form)


def site_text(site: SiteTables) -> str:
    limits = ", ".join(f"{key} {value}" for key, value in site.limits.items())
    title = f"Policy at {_labels(site.placement)}" if site.placement else "Policy"
    lines = [f"{title}: {site.problem or limits}"]
    for each in site.tables:
        names = [column.name + ("" if column.numeric else " (text)") for column in each.columns]
        lines.append(f"  table {each.name}: {each.problem or listing(names, 200)}")
    return "\n".join(map(printable, lines))
