"""`dfal policy`: for the owner of a site's data."""

from __future__ import annotations

import argparse
import json
import shlex
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from dfal_workers.commands.running import Subparsers, print_utf8
from dfal_workers.commands.text import listing, printable, size, table
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal_workers.site.policy.audit import Usage
    from dfal_workers.site.policy.ledger import Entry, State
    from dfal_workers.site.policy.review import TableReview
    from dfal_workers.site.policy.rules import Policy


def register(subparsers: Subparsers) -> None:
    text = "set the rules for a site's data, and decide on the jobs that wait"
    parser = subparsers.add_parser("policy", help=text, description=f"{text.capitalize()}.")
    actions = parser.add_subparsers(title="actions", dest="action", required=True)
    for name, run, text in (
        ("draft", _draft, "print a policy for the folder's files, without likely identifiers"),
        ("check", _check, "show what the folder's policy allows, and summarise its audit log"),
        ("pending", _pending, "show what the jobs that wait for approval ask for"),
        ("approve", _decide, "let the job of a request run"),
        ("deny", _decide, "refuse the job of a request"),
    ):
        action = actions.add_parser(name, help=text, description=f"{text.capitalize()}.")
        if run is _decide:
            action.add_argument("request", help="its id, from 'dfal policy pending'")
            action.add_argument("--note", default="", help="for the log, and a denied job's user")
        if run is _pending:
            action.add_argument("--json", action="store_true", help="print the list as JSON")
        action.add_argument(
            "folder", nargs="?", type=_data_root, default=Path(), help="the data root"
        )
        action.set_defaults(run=run)


def _data_root(text: str) -> Path | str:
    """As text, the URL of a folder in a bucket."""
    return text if "://" in text else Path(text)


def _audit_log(root: Path | str) -> Path:
    return Path(root, _policy_in(root).audit)


def _policy_in(folder: Path | str) -> Policy:
    from dfal_workers.data.storage.base import POLICY_FILE
    from dfal_workers.site.policy.rules import read_policy

    if (policy := read_policy(folder)) is None:
        raise InputError(
            f"{folder} has no {POLICY_FILE}, so jobs can read everything in it; "
            "'dfal policy draft' prints one"
        )
    return policy


def _pending(args: argparse.Namespace) -> int:
    from dfal_workers.site.policy.approval import waiting_requests

    entries = waiting_requests(_audit_log(args.folder))
    if args.json:
        print(json.dumps(list(map(_as_json, entries))))
        return 0
    for entry in entries:
        print(f"Request {entry.id}, waiting since {_filed(entry):%Y-%m-%d %H:%M} UTC")
        lines = [*entry.lines, f"It needs approval as {', and '.join(entry.reasons)}"]
        print(*(f"  {printable(line)}" for line in lines), "", sep="\n")
    folder = shlex.quote(str(args.folder))
    hint = f"To decide: dfal policy approve REQUEST {folder}, or dfal policy deny REQUEST {folder}"
    print(hint if entries else "No job waits for approval.")
    return 0


def _filed(entry: Entry) -> datetime:
    return datetime.fromtimestamp(entry.filed, UTC)


def _as_json(entry: Entry) -> dict[str, object]:
    return {
        "id": entry.id,
        "time": _filed(entry).isoformat(),
        "job": entry.job,
        "who": entry.who,
        "request": entry.lines,
        "reasons": entry.reasons,
    }


def _decide(args: argparse.Namespace) -> int:
    from dfal_workers.site.policy.approval import decide

    state: State = "approved" if args.action == "approve" else "denied"
    entry = decide(_audit_log(args.folder), args.request, state, args.note)
    print(f"Request {entry.id} is {state}:", *(f"  {printable(x)}" for x in entry.lines), sep="\n")
    return 0


def _draft(args: argparse.Namespace) -> int:
    from dfal_workers.site.policy.draft import draft_policy

    if not Path(args.folder).is_dir():
        raise InputError(f"{args.folder} is not a folder")
    print_utf8(draft_policy(args.folder))
    return 0


def _check(args: argparse.Namespace) -> int:
    from dfal_workers.site.policy.review import audit_problem, ledger_problem, review_table

    policy = _policy_in(args.folder)
    reviews = [review_table(policy, name, str(args.folder)) for name in policy.tables]
    print("Limits:", ", ".join(f"{key} {value}" for key, value in policy.limits().items()))
    print("Users:", "anyone" if policy.users is None else listing(policy.users, 200) or "nobody")
    if policy.losses is not None:
        print("Losses:", listing(policy.losses, 200) or "none")
    if policy.group is not None:
        print("Group:", listing(list(policy.group), 200))
    print("No job can yet ask for event times, so 'times' has no effect.")
    for review in reviews:
        print("", *map(printable, _table_lines(review)), sep="\n")
    log = Path(args.folder, policy.audit)
    of_files = audit_problem(log) or ledger_problem(policy, log)
    problems = list(filter(None, [*(review.problem for review in reviews), of_files]))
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
    heading = ("who", "accepted", "not ended", "refused", "checks", "sent", "last (UTC)", "tables")
    lines = [f"Audit log {log}:" + ("" if usage else " no jobs yet")]
    if usage:
        lines.append(table([heading, *map(_usage_row, usage, usage.values())], "<>><>><<"))
    return "\n".join([*lines, *[f"Warning: damaged lines: {damaged:,}"] * bool(damaged)])


def _usage_row(who: str | None, usage: Usage) -> tuple[str, ...]:
    refusals = ", ".join(f"{count:,} {rule}" for rule, count in usage.refusals.most_common())
    name = str(who or "(no name)")
    return (
        name if name.isprintable() else repr(name),
        f"{len(usage.accepted):,}",
        f"{len(usage.accepted - usage.ended):,}",
        refusals or "0",
        f"{usage.checks:,}",
        size(usage.bytes),
        usage.last[:16].replace("T", " "),
        listing(sorted(usage.tables), 5),
    )
