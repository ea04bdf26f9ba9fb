"""`dfal validate`."""

from dfal_workers.commands.running import Subparsers


def register(subparsers: Subparsers) -> None:
    pass
