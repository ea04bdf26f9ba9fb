"""`dfal submit`, `jobs`, `watch`, `cancel` and `tables`: the commands that talk to a service."""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from dfal_api.cli.check import add_upload_option, site_text
from dfal_api.cli.output import add_output_options, check_writable, outputs, report
from dfal_api.cli.service import add_service_options, client_for, follow, is_waiting
from dfal_workers.commands.running import Subparsers
from dfal_workers.commands.text import printable, table

if TYPE_CHECKING:
    from dfal.client import Client
    from dfal.jobs.records import Job

_STATES = ("queued", "running", "finished", "failed", "cancelled")


def register(subparsers: Subparsers) -> None:
    def command(
        name: str, run: Callable[["Client", argparse.Namespace], int], text: str
    ) -> argparse.ArgumentParser:
        parser = subparsers.add_parser(
            name, help=text, description=f"{text.capitalize()}. The token is DFAL_TOKEN."
        )
        add_service_options(parser, "the service (DFAL_URL, or http://127.0.0.1:8000)")
        parser.set_defaults(run=lambda args: _with_client(run, args))
        return parser

    submit = command("submit", _submit, "send a spec to a service and print the job's id")
    submit.add_argument("spec", type=Path, help="a JSON or YAML file")
    submit.add_argument("--watch", action="store_true", help="follow the job and print its result")
    submit.add_argument("--method", help="replace the spec's solver.method")
    submit.add_argument("--purpose", metavar="TEXT", help="what the sites' owners are told")
    add_upload_option(submit)
    submit.add_argument("--idempotency-key", metavar="KEY", help="a repeat gives the same job")
    add_output_options(submit)

    jobs = command("jobs", _jobs, "list a service's jobs, newest first")
    jobs.add_argument("--state", choices=_STATES)
    jobs.add_argument("--search", default="", help="words in the name, id or submitter")
    jobs.add_argument("--limit", type=int, default=100, help="how many to list (%(default)s)")
    jobs.add_argument("--json", action="store_true", help="print the list as JSON")

    watch = command("watch", _watch, "follow a job and print its result")
    watch.add_argument("job", help="the job's id")
    add_output_options(watch)

    cancel = command("cancel", _cancel, "cancel a job")
    cancel.add_argument("job", help="the job's id")

    tables = command("tables", _tables, "list the tables and columns that the sites allow")
    tables.add_argument("--json", action="store_true", help="print the list as JSON")


def _with_client(
    run: Callable[["Client", argparse.Namespace], int], args: argparse.Namespace
) -> int:
    with client_for(args) as client:
        return run(client, args)


def _submit(client: "Client", args: argparse.Namespace) -> int:
    check_writable(outputs(args), [args.spec])
    job = client.submit(
        args.spec,
        upload=args.upload,
        method=args.method,
        idempotency_key=args.idempotency_key,
        purpose=args.purpose,
    )
    if args.watch or outputs(args):
        print(f"job {job.id}", file=sys.stderr)
        return report(*follow(client, job.id), args)
    print(job.model_dump_json() if args.json else job.id)
    return 0


def _watch(client: "Client", args: argparse.Namespace) -> int:
    check_writable(outputs(args))
    return report(*follow(client, args.job), args)


def _jobs(client: "Client", args: argparse.Namespace) -> int:
    jobs = client.jobs(args.state, args.limit, search=args.search)
    if args.json:
        print(json.dumps([job.model_dump(mode="json") for job in jobs]))
    elif not jobs:
        print("No jobs.")
    else:
        header = ("ID", "STATE", "STATUS", "ROUND", "GAP", "CREATED", "BY", "NAME")
        print(table([header, *map(_row, jobs)], "<" * len(header)))
        for job in jobs:
            if job.notice and is_waiting(job):
                print(f"\nJob {job.id} is {printable(job.notice.message)}")
    return 0


def _row(job: "Job") -> tuple[str, ...]:
    progress = job.progress
    return (
        job.id,
        job.state,
        job.status or (job.error.kind if job.error else "waiting" if is_waiting(job) else "-"),
        str(progress.round) if progress else "-",
        f"{progress.gap:.1e}" if progress and progress.gap is not None else "-",
        f"{job.created.astimezone():%Y-%m-%d %H:%M}",
        job.submitter or "-",
        # A name comes from another user, and must not steer the terminal.
        "".join(filter(str.isprintable, job.name or ""))[:60],
    )


def _tables(client: "Client", args: argparse.Namespace) -> int:
    sites = client.tables()
    if args.json:
        print(json.dumps([site.model_dump(mode="json") for site in sites]))
    else:
        print("\n\n".join(map(site_text, sites)) or "No running site has a policy.")
    return 0


def _cancel(client: "Client", args: argparse.Namespace) -> int:
    job = client.cancel(args.job)
    if not job.is_final:
        print(f"Job {job.id} is being cancelled.")
    elif job.state == "cancelled":
        print(f"Job {job.id} is cancelled.")
    else:
        print(f"Job {job.id} had already {job.state}.")
    return 0
