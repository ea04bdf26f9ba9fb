"""`dfal site`: join a study by one outbound connection."""

import argparse
import logging
import signal
import sys
import threading
import time
from pathlib import Path

from dfal_workers.commands.running import Subparsers
from dfal_workers.commands.text import printable
from dfal_workers.cores import keep_blas_to_one_thread, usable_cores

_ADVICE = """\
Send that line to the service's operator, for 'dfal serve --sites'. It holds no secret.
To have this site's sums masked, put every site's line under 'group' in every site's policy.
Get those lines from the other sites themselves, and not from the service.
Keep {key} secret. Then start the site with 'dfal site run {folder} --url URL'."""
_FAREWELL_SECONDS = 3.0
"""For open jobs to log their end."""


def register(subparsers: Subparsers) -> None:
    text = "serve a folder's tables to a dfal service, by one outbound connection"
    parser = subparsers.add_parser("site", help=text, description=f"{text.capitalize()}.")
    actions = parser.add_subparsers(title="actions", dest="action", required=True)

    text = "make the site's key and settings, and print its name and public key"
    init = actions.add_parser("init", help=text, description=f"{text.capitalize()}.")
    init.add_argument("folder", type=Path, help="the data root")
    init.add_argument("--name", required=True, help="what specs call it: placement: {site: NAME}")
    init.set_defaults(run=_init)

    text = "connect, and serve the folder's tables under its policy"
    description = f"{text.capitalize()}. It follows HTTPS_PROXY, and reconnects by itself."
    run = actions.add_parser("run", help=text, description=description)
    run.add_argument("folder", type=Path, help="the data root")
    run.add_argument("--url", required=True, help="the service; plain HTTP only on loopback")
    run.add_argument("--ca", type=Path, metavar="PEM", help="also trust this certificate authority")
    run.set_defaults(run=_run)


def _init(args: argparse.Namespace) -> int:
    from dfal_workers.site.agent.folder import KEY_FILE, initialise

    identity = initialise(args.folder, args.name)
    print(f"{identity.name}: {identity.public_key}", flush=True)
    print(_ADVICE.format(key=args.folder / KEY_FILE, folder=args.folder), file=sys.stderr)
    return 0


def _run(args: argparse.Namespace) -> int:
    keep_blas_to_one_thread()
    from dfal_workers.site.agent.agent import Agent
    from dfal_workers.site.agent.connection import Dialler

    agent = Agent(args.folder, Dialler(args.url, args.ca), usable_cores())
    handler = logging.StreamHandler()
    handler.setFormatter(_PrintableLines("%(asctime)s %(levelname)s %(message)s"))
    log = logging.getLogger("dfal")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: threading.Thread(target=agent.stop).start())
    agent.run()
    deadline = time.monotonic() + _FAREWELL_SECONDS
    for thread in threading.enumerate():
        if thread is not threading.current_thread():
            thread.join(max(deadline - time.monotonic(), 0))
    return 0


class _PrintableLines(logging.Formatter):
    """A line may quote the service."""

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record).replace("\n", " "))
