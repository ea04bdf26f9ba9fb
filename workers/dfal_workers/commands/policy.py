"""`dfal policy`: for the owner of a site's data."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from dfal_workers.commands.running import Subparsers, print_utf8
from dfal_workers.commands.text import listing, printable, size, table
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal_workers.site.policy.audit import Usage
    from dfal_workers.site.policy.review import TableReview


def register(subparsers: Subparsers) -> None:
    text = "draft or check the rules that a site sets for its data"
    parser = subparsers.add_parser("policy", help=text, description=f"{text.capitalize()}.")
    actions = parser.add_subparsers(title="actions", dest="action", required=True)
    for name, run, text in (
        ("draft", _draft, "print a policy for the folder's files, without likely identifiers"),
        ("check", _check, "show what the folder's policy allows, and summarise its audit log"),
    ):
        action = actions.add_parser(name, help=text, description=f"{text.capitalize()}.")
        action.add_argument("folder", nargs="?", type=Path, default=Path(), help="the data root")
        action.set_defaults(run=run)


def _draft(args: argparse.Namespace) -> int:
    from dfal_workers.site.policy.draft import draft_policy

    if not args.folder.is_dir():
        raise InputError(f"{args.folder} is not a folder")
    print_utf8(draft_policy(args.folder))
    return 0


def _check(args: argparse.Namespace) -> int:
    from dfal_workers.data.storage.base import POLICY_FILE
    from dfal_workers.site.policy.review import audit_problem, review_table
    from dfal_workers.site.policy.rules import read_policy

    if (policy := read_policy(args.folder)) is None:
        raise InputError(
            f"{args.folder} has no {POLICY_FILE}, so jobs can read everything in it; "
            "'dfal policy draft' prints one"
        )
    reviews = [review_table(policy, name, str(args.folder)) for name in policy.tables]
    print("Limits:", ", ".join(f"{key} {value}" for key, value in policy.limits().items()))
    for review in reviews:
        print("", *map(printable, _table_lines(review)), sep="\n")
    log = args.folder / policy.audit
    problems = list(filter(None, [*(review.problem for review in reviews), audit_problem(log)]))
    print(f"\n{_log_text(log)}", flush=True)
    for problem in problems:
        print(f"dfal: {printable(problem)}", file=sys.stderr)
    return 2 if problems else 0


def _table_lines(review: TableReview) -> Iterator[str]:
    if review.problem:
        yield f"Table {review.name}: cannot be read, so it is refused"
        return
    yield f"Table {review.name}: {review.rows:,} rows"
    yield f"  allowed: {listing(review.allowed, 200) or 'none'}"
    yield f"  withheld: {listing(review.withheld, 200) or 'none'}"
    yield from (f"  Warning: {note}" for note in review.notes)


def _log_text(log: Path) -> str:
    from dfal_workers.site.policy.audit import summarise

    usage, damaged = summarise(log) if log.is_file() else ({}, 0)
    heading = ("who", "accepted", "not ended", "refused", "sent", "last (UTC)", "tables")
    lines = [f"Audit log {log}:" + ("" if usage else " no jobs yet")]
    if usage:
        lines.append(table([heading, *map(_usage_row, usage, usage.values())], "<>><><<"))
    return "\n".join([*lines, *[f"Warning: damaged lines: {damaged:,}"] * bool(damaged)])


def _usage_row(who: str | None, usage: Usage) -> tuple[str, ...]:
    refusals = ", ".join(f"{count:,} {rule}" for rule, count in usage.refusals.most_common())
    return (
        who or "(no name)",
        f"{len(usage.accepted):,}",
        f"{len(usage.accepted - usage.ended):,}",
        refusals or "0",
        size(usage.bytes),
        usage.last[:16].replace("T", " "),
        listing(sorted(usage.tables), 5),
    )
