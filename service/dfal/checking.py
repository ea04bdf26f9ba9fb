"""`dfal.check`, and the service's check at the sites."""

import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

from dfal.backends.local import LocalBackend
from dfal.backends.protocol import Backend, PlacementError
from dfal.driver.control import RunControl
from dfal.driver.session import Session
from dfal.inputs import Files
from dfal.spec import Spec
from dfal.spec.loading import locate_spec
from dfal.studies.attempts import carry_out
from dfal.studies.check import CheckStudy, Report
from dfal.studies.check_at_sites import SitesCheckStudy
from dfal.studies.run import opening_spec, preflight
from dfal.tables import ask_sites
from dfal_workers.errors import InputError

_PATIENCE = 100.0
"""Seconds. A client waits a little longer by default."""


def check(spec: Spec | Mapping[str, Any] | str | PathLike[str]) -> Report:
    """Read every node's data on this machine, and report all that is wrong at once."""
    spec, folder = locate_spec(spec)
    backend = LocalBackend(dry_run=True)
    policy = next(iter(ask_sites(backend, folder.absolute())), None)
    try:
        # A fit's rows can be read whatever is wrong with its other keys.
        spec = spec if spec.kind == "fit" else opening_spec(spec)
    except InputError as error:
        return Report(policy=policy, problems=[str(error)])
    session = Session(spec, RunControl(job_id="check", checking=True, files=Files(folder)))
    return carry_out(CheckStudy(session, policy), session, backend)


def check_at_sites(
    spec: Spec, backend: Backend, control: RunControl, should_stop: Callable[[], bool]
) -> Report:
    """Raises `InputError` as a submission would, or `PlacementError` or `HostLostError`."""
    preflight(spec, control.files, control.limits)
    deadline = time.monotonic() + _PATIENCE
    notices: list[str] = []

    def on_event(name: str, payload: dict[str, Any]) -> None:
        if name == "notice":
            notices.append(payload["message"])

    def should_cancel() -> bool:
        if time.monotonic() > deadline:
            late = f"the sites did not all answer within {_PATIENCE:g} s"
            raise PlacementError("; ".join([late, *notices[-1:]]))
        return should_stop()

    control = replace(control, job_id=f"check-{secrets.token_hex(4)}", checking=True)
    control = replace(control, on_event=on_event, should_cancel=should_cancel)
    session = Session(opening_spec(spec), control)
    return carry_out(SitesCheckStudy(session, None), session, backend)
