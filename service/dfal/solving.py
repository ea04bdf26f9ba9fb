"""`dfal.solve`."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, TypeVar

from dfal.backends.local import LocalBackend
from dfal.backends.protocol import Backend
from dfal.driver.control import RunControl
from dfal.events import Progress
from dfal.inputs import Files
from dfal.result import AnyResult, Result
from dfal.spec import Spec, parse_spec
from dfal.spec.loading import locate_spec
from dfal.studies.run import preflight, run_any
from dfal.studies.run import run as run_fit
from dfal_workers.errors import InputError
from dfal_workers.model.contracts import Method
from dfal_workers.site.policy.audit import login_name

_Answer = TypeVar("_Answer")


def solve(
    spec: Spec | Mapping[str, Any] | str | os.PathLike[str],
    backend: Literal["local", "ray"] = "local",
    *,
    address: str | None = None,
    method: str | Method | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Fit the model that a spec, or a spec file, describes. Bad input raises `InputError`.

    Paths are relative to the spec file, or else to the current folder. `address` joins a Ray
    cluster. `method` replaces `solver.method`.
    """
    stated, base = locate_spec(spec)
    return _carry_out(run_fit, with_method(stated, method), base, backend, address, on_progress)


def run(
    spec: Spec | Mapping[str, Any] | str | os.PathLike[str],
    backend: Literal["local", "ray"] = "local",
    *,
    address: str | None = None,
    method: str | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> AnyResult:
    """As `solve`, for a spec of any `kind`."""
    stated, base = locate_spec(spec)
    return _carry_out(run_any, with_method(stated, method), base, backend, address, on_progress)


def _carry_out(
    job: Callable[[Spec, Backend, RunControl], _Answer],
    spec: Spec,
    base: Path,
    backend: str,
    address: str | None,
    on_progress: Callable[[Progress], None] | None,
) -> _Answer:
    def on_event(name: str, payload: dict[str, Any]) -> None:
        if name == "progress" and on_progress is not None:
            on_progress(Progress(**payload))

    control = RunControl(submitter=login_name(), files=Files(base.absolute()), on_event=on_event)
    if backend == "ray" or address is not None:
        preflight(spec, control.files, control.limits)  # Before the seconds that Ray takes.
    with open_backend(backend, address) as opened:
        return job(spec, opened, control)


def with_method(spec: Spec, method: str | Method | None) -> Spec:
    if method is None:
        return spec
    given = {key: getattr(spec, key) for key in spec.model_fields_set}
    solver = {key: getattr(spec.solver, key) for key in spec.solver.model_fields_set}
    solver["method"] = method
    return parse_spec(given | {"solver": solver})


@contextmanager
def open_backend(name: str, address: str | None = None, warm: bool = False) -> Iterator[Backend]:
    if name not in ("local", "ray"):
        raise InputError(f"unknown backend '{name}'; choose 'local' or 'ray'")
    if name == "local" and address is None:
        yield LocalBackend()
        return
    from dfal.backends.ray.backend import RayBackend
    from dfal.backends.ray.runtime import start_ray

    start_ray(address)
    with closing(RayBackend(warm)) as backend:
        yield backend
