"""Reaching a service, and following one of its jobs in the terminal."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from dfal_api.presenting.report import RunLog

if TYPE_CHECKING:
    from dfal.client import Client
    from dfal.jobs.records import Job
    from dfal.result import AnyResult


def add_service_options(parser: argparse.ArgumentParser, about_url: str) -> None:
    parser.add_argument("--url", help=about_url)
    parser.add_argument("--ca-file", type=Path, metavar="PEM", help="a certificate to trust")


def client_for(args: argparse.Namespace) -> Client:
    from dfal.client import Client

    return Client(args.url, ca_file=args.ca_file)


def follow(client: Client, job_id: str) -> tuple[AnyResult, RunLog]:
    from dfal.events import Progress
    from dfal.result import parse_result
    from dfal_api.cli.display import ProgressDisplay

    result = None
    job = client.job(job_id)
    log = RunLog(job.name)
    try:
        with ProgressDisplay() as display:
            if job.state == "queued" and not is_waiting(job):
                display.note("waiting in the queue")
            for event in client.events(job_id):
                log.add(event.name, event.data)
                if event.name == "progress":
                    display.update(Progress.model_validate(event.data))
                elif event.name == "notice":
                    display.note(event.data["message"])
                elif event.name == "result":
                    result = parse_result(event.data)
    except KeyboardInterrupt:
        print(f"The job goes on. To stop it: dfal cancel {job_id}", file=sys.stderr)
        raise
    return result or client.result(job_id), log


def is_waiting(job: Job) -> bool:
    """For a site's owner."""
    return job.state == "queued" and job.notice is not None and job.notice.kind == "waiting"
