"""One problem solved by several methods, each measured against the same reference optimum."""

from collections.abc import Callable, Sequence
from dataclasses import field
from pathlib import Path
from typing import Any, get_args

from dfal.backends.protocol import Backend
from dfal.driver.control import RunControl
from dfal.driver.problem.choices import choose_method
from dfal.events import Progress
from dfal.inputs import Files
from dfal.result import Result
from dfal.solving import open_backend
from dfal.spec import Spec, load_spec
from dfal.spec.settings import MethodName, PoorLinkSpec, Solver
from dfal.studies.run import run
from dfal_workers.errors import InputError
from dfal_workers.methods.definitions import PARAMETERS, method_named
from dfal_workers.records import Record
from dfal_workers.site.policy.audit import login_name

METHOD_NAMES: tuple[str, ...] = get_args(MethodName)
_REFERENCE_MARGIN = 1e-3
"""The optimum must be known far better than any method is asked to find it."""
_WARM_UP_ROUNDS = 20
"""Enough to reach a first check, so that its kernels compile too."""


class Trial(Record):
    method: str
    result: Result | None = None
    history: list[Progress] = field(default_factory=list)
    refusal: str | None = None


class Comparison(Record):
    reference: Result
    """The default method's answer at a thousandth of the spec's tolerance."""
    trials: list[Trial]

    @property
    def optimum(self) -> float | None:
        if self.reference.status == "converged":
            return self.reference.objective
        results = [self.reference, *(trial.result for trial in self.trials if trial.result)]
        reached = (r.objective for r in results if r.status not in ("infeasible", "diverged"))
        return min((value for value in reached if value is not None), default=None)

    def error(self, objective: float | None) -> float | None:
        """Relative to the optimum, unless that is 0."""
        optimum = self.optimum
        if objective is None or optimum is None:
            return None
        return abs(objective - optimum) / (abs(optimum) or 1.0)


def compare(
    path: Path,
    methods: Sequence[str],
    on_progress: Callable[[Progress], None],
    preset: str | None = None,
    backend: str = "local",
    address: str | None = None,
) -> Comparison:
    """Faults of the spec or the data raise. A method that cannot take the problem is a refusal."""
    for method in methods:
        if method not in METHOD_NAMES:
            raise InputError(f"unknown method '{method}'; choose from {', '.join(METHOD_NAMES)}")
    spec = load_spec(path)
    if spec.wants_path:
        raise InputError("methods are compared at one weight: remove 'path' and 'cross_validation'")
    if preset is not None:
        spec = _with_solver(spec, preset=preset)
    # Actors stay between runs, so that their start-up is not in a method's seconds.
    with open_backend(backend, address, warm=True) as opened:
        bench = _Bench(spec, Files(path.absolute().parent), opened, on_progress)
        return Comparison(bench.reference(), [bench.trial(name) for name in dict.fromkeys(methods)])


class _Bench(Record):
    spec: Spec
    files: Files
    backend: Backend
    on_progress: Callable[[Progress], None]

    def reference(self) -> Result:
        solver = self.spec.solver
        spec = _with_solver(
            self.spec.model_copy(update={"links": PoorLinkSpec()}),
            method="auto",
            preset="tuned",
            tolerance=max(solver.tolerance * _REFERENCE_MARGIN, 1e-12),
            max_rounds=max(solver.max_rounds, Solver().max_rounds),
            **dict.fromkeys(("reference_objective", "start", "check_every", *PARAMETERS)),
        )
        return self._run("reference", spec)[0]

    def trial(self, method: str) -> Trial:
        try:
            spec = _for_method(self.spec, method)
            # A short run first, so that no method is timed while its kernels compile.
            self._run(f"{method} (warming up)", _with_solver(spec, max_rounds=_WARM_UP_ROUNDS))
            return Trial(method, *self._run(method, spec))
        except InputError as error:
            return Trial(method, refusal=str(error))

    def _run(self, stage: str, spec: Spec) -> tuple[Result, list[Progress]]:
        history: list[Progress] = []

        def listen(name: str, payload: dict[str, Any]) -> None:
            if name == "progress":
                history.append(Progress.model_validate(payload | {"stage": stage}))
                self.on_progress(history[-1])

        control = RunControl(submitter=login_name(), files=self.files, on_event=listen)
        return run(spec, self.backend, control), history


def _with_solver(spec: Spec, **settings: Any) -> Spec:
    return spec.model_copy(update={"solver": spec.solver.model_copy(update=settings)})


def _for_method(spec: Spec, method: str) -> Spec:
    """One spec may hold the parameters of several methods, and each gets its own."""
    plain = _with_solver(spec, method=method, **dict.fromkeys(PARAMETERS))
    own = method_named(choose_method(plain)).parameters
    return _with_solver(plain, **{key: getattr(spec.solver, key) for key in own})
