"""`dfal serve`."""

import argparse
import math
import os
import re
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from dfal_workers.commands.running import Subparsers
from dfal_workers.errors import InputError
from dfal_workers.records import Record

_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def _whole(least: int, most: int = 2**62) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least:,} to {most:,}")
        return int(text)

    return whole_number


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("must be a positive number")


def _size(text: str) -> int:
    match = re.fullmatch(r"([1-9]\d*) ?(?:([kmgt])i?)?b?", text.lower())
    if match is None:
        raise argparse.ArgumentTypeError("must be a size such as 500000, 64M or 2G")
    return int(match[1]) * _UNITS[match[2] or ""]


# Each entry: the flag, the settings field that it fills, its type, its metavar, and its help.
_Option = tuple[str, str, Callable[[str], float], str, str]
_JOB_OPTIONS: list[_Option] = [
    ("--max-running", "max_running", _whole(1, 1000), "N", "jobs that run at once"),
    ("--max-queued", "max_queued", _whole(0), "N", "jobs that may wait"),
    ("--max-events", "max_events", _whole(20), "N", "events kept for each job"),
    ("--keep-days", "keep_days", _positive, "DAYS", "how long ended jobs and uploads stay"),
    ("--keep-jobs", "keep_jobs", _whole(1), "N", "how many ended jobs stay"),
    ("--checkpoint-seconds", "checkpoint_seconds", _positive, "S", "time between checkpoints"),
    ("--stop-timeout", "stop_timeout", _positive, "S", "wait for checkpoints when stopping"),
    ("--head-timeout", "head_timeout", _positive, "S", "exit when Ray's head is silent this long"),
    ("--placement-timeout", "placement_timeout", _positive, "S", "wait for a host to place on"),
    ("--hang-timeout", "hang_timeout", _positive, "S", "wait for a silent actor"),
    ("--call-timeout", "call_timeout", _positive, "S", "wait for one call to a live actor"),
]
_LIMIT_OPTIONS: list[_Option] = [
    ("--max-body", "max_body", _size, "SIZE", "a spec, or rows to predict"),
    ("--max-upload", "max_upload", _size, "SIZE", "one uploaded file"),
    ("--max-decompressed", "decompressed_bytes", _size, "SIZE", "one data file, unpacked"),
    ("--max-depth", "max_depth", _whole(8, 100), "N", "nesting in a JSON body"),
    ("--max-values", "max_values", _whole(1), "N", "values in a JSON body"),
    ("--max-objects", "max_objects", _whole(1), "N", "objects in a JSON body"),
    ("--max-nodes", "nodes", _whole(1), "N", "nodes of a job"),
    ("--max-edges", "edges", _whole(0), "N", "edges of a job"),
    ("--max-features", "features", _whole(1), "N", "features of a job"),
    ("--max-state-values", "state_values", _whole(1), "N", "nodes times features"),
    ("--max-streams", "max_streams", _whole(1), "N", "open event streams; bounds connections too"),
    ("--client-timeout", "client_timeout", _positive, "S", "wait for a silent or stalled client"),
]


class _Default(Record):
    """Stands for a setting's default, whose module is imported only if help is printed."""

    field: str

    def __str__(self) -> str:
        from dfal.jobs.settings import JobSettings
        from dfal_api.context import HttpSettings
        from dfal_api.server import ServerSettings

        owners = (JobSettings(), JobSettings().limits, HttpSettings, ServerSettings)
        value = next(getattr(owner, self.field) for owner in owners if hasattr(owner, self.field))
        if value is None:
            return f"DFAL_{self.field.upper()}, or the back end's own"
        return f"{value // 2**20}M" if value % 2**20 == 0 else f"{value:.12g}"


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "serve",
        help="run the HTTP service and its web page",
        description="Run the HTTP service on Ray. DFAL_TOKEN, if set, is the bearer token.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="any but loopback needs a token (%(default)s)")
    add("--port", type=_whole(0, 65535), default=8000, help="0 picks a free one (%(default)s)")
    add("--state-dir", type=Path, default=Path(".dfal"), help="jobs and uploads (%(default)s)")
    add("--data-root", default=".", help="the folder, or bucket URL, that specs may read (.)")
    add("--tokens", type=Path, metavar="FILE", help="a line of NAME: TOKEN for each user")
    add("--sites", type=Path, metavar="FILE", help="a line of NAME: KEY for each site to let in")
    add("--address", help="join the Ray cluster at HOST:PORT, or 'auto'; else Ray is embedded")
    add("--no-dashboard", dest="dashboard", action="store_false", help="start Ray without one")
    add(
        "--allowed-host",
        action="append",
        default=[],
        metavar="NAME[:PORT]",
        help="a name under which clients reach the service; may be repeated",
    )
    add("--tls-cert", type=Path, metavar="PEM", help="serve HTTPS with this certificate chain")
    add("--tls-key", type=Path, metavar="PEM", help="its key, unless in the same file")
    for title, options in (("jobs", _JOB_OPTIONS), ("limits", _LIMIT_OPTIONS)):
        group = parser.add_argument_group(title)
        for flag, field, kind, metavar, text in options:
            details: dict[str, Any] = {"default": _Default(field), "help": f"{text} (%(default)s)"}
            group.add_argument(flag, dest=field, type=kind, metavar=metavar, **details)


def run(args: argparse.Namespace) -> int:
    from dfal.jobs.settings import JobSettings
    from dfal_api.context import HttpSettings
    from dfal_api.server import ServerSettings, serve
    from dfal_api.tokens import is_sendable, read_named_tokens

    def given(settings: Any) -> dict[str, Any]:
        values = {field.name: getattr(args, field.name, None) for field in fields(settings)}
        return {k: v for k, v in values.items() if v is not None and not isinstance(v, _Default)}

    # Taken out of the environment, so that Ray's processes do not inherit it.
    token = os.environ.pop("DFAL_TOKEN", "").strip() or None
    if token and not is_sendable(token):
        raise InputError("DFAL_TOKEN may hold only printable ASCII characters")
    jobs = JobSettings(**given(JobSettings))
    named = read_named_tokens(args.tokens, jobs.data_root, token) if args.tokens else {}
    return serve(
        ServerSettings(**given(ServerSettings)),
        replace(jobs, limits=replace(jobs.limits, **given(jobs.limits))),
        HttpSettings(token, named, allowed_hosts=tuple(args.allowed_host), **given(HttpSettings)),
    )
