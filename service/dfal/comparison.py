"""One problem solved by several methods, each measured against the same reference optimum."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

from dfal.events import Progress
from dfal.result import Result
from dfal.solving import solve
from dfal.spec import Spec, load_spec
from dfal.spec.settings import MethodName, Solver
from dfal_workers.errors import InputError

METHODS: tuple[str, ...] = get_args(MethodName)
_REFERENCE_MARGIN = 1e-3
_WARM_UP_ROUNDS = 20


@dataclass(frozen=True)
class Trial:
    method: str
    result: Result | None = None
    history: list[Progress] = field(default_factory=list)
    refusal: str | None = None


@dataclass(frozen=True)
class Comparison:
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
    path: Path, methods: Sequence[str], on_progress: Callable[[Progress], None], **backend: Any
) -> Comparison:
    """Faults of the spec or the data raise. A method that cannot take the problem is a refusal."""
    for method in methods:
        if method not in METHODS:
            raise InputError(f"unknown method '{method}'; choose from {', '.join(METHODS)}")
    spec = _anchored(load_spec(path), path.parent)
    if spec.wants_path:
        raise InputError("methods are compared at one weight: remove 'path' and 'cross_validation'")

    def run(stage: str, **settings: Any) -> tuple[Result, list[Progress]]:
        history: list[Progress] = []

        def listen(progress: Progress) -> None:
            history.append(progress)
            on_progress(progress.model_copy(update={"stage": stage}))

        changed = spec.model_copy(update={"solver": spec.solver.model_copy(update=settings)})
        return solve(changed, on_progress=listen, **backend), history

    reference, _ = run(
        "reference",
        method="auto",
        preset="tuned",
        tolerance=max(spec.solver.tolerance * _REFERENCE_MARGIN, 1e-12),
        max_rounds=max(spec.solver.max_rounds, Solver().max_rounds),
        reference_objective=None,
        failure_probability=None,
    )
    trials = []
    for method in dict.fromkeys(methods):
        try:
            # A short run first, so that no method is timed while its kernels compile.
            run(f"{method} (warming up)", method=method, max_rounds=_WARM_UP_ROUNDS)
            trials.append(Trial(method, *run(method, method=method)))
        except InputError as error:
            trials.append(Trial(method, refusal=str(error)))
    return Comparison(reference, trials)


def _anchored(spec: Spec, folder: Path) -> Spec:
    """The spec with paths that hold from any working folder."""

    def anchor(section: Any) -> Any:
        if section is None or section.path is None:
            return section
        path = folder.absolute() / os.path.expanduser(section.path)
        return section.model_copy(update={"path": str(path)})

    # A placed node's path belongs to its own host's data root.
    nodes = [
        node if node.placement else node.model_copy(update={"data": anchor(node.data)})
        for node in spec.nodes
    ]
    changes = {"data": anchor(spec.data), "graph": anchor(spec.graph), "nodes": nodes}
    return spec.model_copy(update=changes)
