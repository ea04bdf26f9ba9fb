"""`dfal check`: what each node would read, without solving."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from dfal_workers.commands.running import Subparsers, print_utf8
from dfal_workers.commands.text import listing, number, printable, table

if TYPE_CHECKING:
    from dfal.studies.check import NodeReport, Report
    from dfal.tables import SiteTables


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "check",
        help="show what each node would read, without solving",
        description="Read every node's data and build the graph. Exits with 2 if a run would fail.",
    )
    parser.add_argument("spec", type=Path, help="a JSON or YAML file")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from dfal.checking import check

    report = check(args.spec)
    if args.json:
        print_utf8(report.model_dump_json() + "\n")
    else:
        print("\n".join(_lines(report)), flush=True)
    for problem in report.problems:
        print(f"dfal: {printable(problem)}", file=sys.stderr)
    return 2 if report.problems else 0


def _lines(report: Report) -> list[str]:
    lines = [site_text(report.policy), ""] if report.policy else []
    if report.nodes:
        heading = ("node", "rows kept", "dropped", "columns", "classes", "read as")
        lines += [table([heading, *map(_row, report.nodes)], "<>>><<"), ""]
    if report.features:
        lines.append(f"Features ({len(report.features):,}): {listing(report.features, 20)}")
    if report.classes and len(report.classes) > 2:
        lines.append(f"Classes ({len(report.classes):,}): {listing(report.classes, 20)}")
    elif report.classes:
        lines.append(printable("Classes: {} is negative, {} is positive".format(*report.classes)))
    if graph := report.graph:
        shape = f"{graph.edges:,} edges, spectral gap {number(graph.spectral_gap, 3)}"
        lines.append(f"Graph: connected, {shape if graph.edges else 'a single node'}")
    lines += [f"Warning: {printable(warning)}" for warning in report.warnings]
    return lines if report.problems else [*lines, "Ready to solve."]


def _row(node: NodeReport) -> tuple[str, ...]:
    if node.form is None:
        return (node.name, "-", "-", "-", "-", "not read")
    classes = ", ".join(f"{label}: {count:,}" for label, count in node.classes.items())
    counts = (f"{count:,}" for count in (node.rows, node.dropped, node.column_count))
    return (node.name, *counts, classes or "-", node.form)


def site_text(site: SiteTables) -> str:
    where = ", ".join(f"{key}: {value}" for key, value in site.placement.items())
    limits = ", ".join(f"{key} {value}" for key, value in site.limits.items())
    title = f"Policy at {{{where}}}" if where else "Policy"
    lines = [f"{title}: {site.problem or limits}"]
    for each in site.tables:
        names = [column.name + ("" if column.numeric else " (text)") for column in each.columns]
        lines.append(f"  table {each.name}: {each.problem or listing(names, 200)}")
    return "\n".join(map(printable, lines))
