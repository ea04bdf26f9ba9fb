"""A job, from its spec to its result."""

from typing import Protocol

from dfal.backends.protocol import Backend
from dfal.driver.control import RunControl
from dfal.driver.problem.choices import choose_method
from dfal.driver.problem.combinations import refuse_bad_combinations
from dfal.driver.session import Session
from dfal.graph import build_graph
from dfal.inputs import Files, ProblemLimits
from dfal.result import AnyResult, Result
from dfal.spec import Spec
from dfal.studies.attempts import carry_out
from dfal.studies.describe import study as describe
from dfal.studies.fit import FitStudy
from dfal.studies.survival import study as survival
from dfal.studies.validate import study as validate
from dfal_workers.errors import InputError, LimitError


class _Kind(Protocol):
    def opening_spec(self, spec: Spec) -> Spec: ...

    def run(self, spec: Spec, backend: Backend, control: RunControl) -> AnyResult: ...


_OTHER_KINDS: dict[str, _Kind] = {"describe": describe, "survival": survival, "validate": validate}


def preflight(spec: Spec, files: Files, limits: ProblemLimits) -> None:
    """The checks that need no rows."""
    opening_spec(spec)
    check_network(spec, files, limits)


def check_network(spec: Spec, files: Files, limits: ProblemLimits) -> None:
    split = spec.data.split if spec.data is not None else None
    count = len(spec.nodes) or (split and split.parts) or 1
    if count > limits.nodes:
        raise LimitError(f"{count} nodes are over the limit of {limits.nodes}")
    if spec.nodes:
        build_graph(spec.graph, [node.name for node in spec.nodes], files, limits, False)
    elif not spec.graph.model_fields_set & {"edges", "path", "dataset"}:
        build_graph(spec.graph, [str(i) for i in range(count)], files, limits, True)


def opening_spec(spec: Spec) -> Spec:
    """By which the sites are opened. Raises `InputError` for keys that do not go together."""
    if spec.kind != "fit":
        return _OTHER_KINDS[spec.kind].opening_spec(spec)
    refuse_bad_combinations(spec)
    choose_method(spec)
    return spec


def run(spec: Spec, backend: Backend, control: RunControl) -> Result:
    """A fit."""
    if spec.kind != "fit":
        raise InputError(f"this takes the spec of a fit, and not one with 'kind: {spec.kind}'")
    session = Session(opening_spec(spec), control)
    return carry_out(FitStudy(session), session, backend)


def run_any(spec: Spec, backend: Backend, control: RunControl) -> AnyResult:
    if spec.kind == "fit":
        return run(spec, backend, control)
    return _OTHER_KINDS[spec.kind].run(opening_spec(spec), backend, control)
