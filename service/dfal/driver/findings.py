"""What a run has found so far."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dfal.driver.outcome import Outcome
from dfal.driver.problem.definition import Problem
from dfal.driver.rounds.controller import Controller
from dfal.result import Inference, PathPoint, Validation
from dfal.result.baseline import Baseline
from dfal.result.terms import TermComparison
from dfal_workers.arrays import Array
from dfal_workers.protocol.setup import Fold


class Measured(NamedTuple):
    overall: dict[str, float] | None = None
    by_site: dict[str, dict[str, float]] | None = None


class Answer(NamedTuple):
    """The model that a result leads with."""

    coefficients: list[float]
    intercept: float
    objective: float | None = None
    gap: float | None = None
    constraint_violation: float | None = None
    consensus_violation: float | None = None
    weight: float | None = None
    class_coefficients: dict[str, list[float]] | None = None
    class_intercepts: dict[str, float] | None = None
    site_intercepts: dict[str, float] | None = None


class PathChoice(NamedTuple):
    points: list[PathPoint]
    validation: Validation | None
    answer: Answer | None
    model: Array | None
    fold_models: list[Array]
    """Both are at the answer's weight, in the user's units."""
    fold: Fold | None


@dataclass
class Findings:
    """Filled in as the run goes, so that a run cut short still reports what it has."""

    outcome: Outcome = field(default_factory=Outcome)
    problem: Problem | None = None
    controller: Controller | None = None
    warnings: list[str] = field(default_factory=list)
    graph_warnings: tuple[str, ...] = ()
    path: PathChoice | None = None
    node_coefficients: dict[str, list[float]] | None = None
    quality: Measured = field(default_factory=Measured)
    inference: Inference | None = None
    collinear: list[str] = field(default_factory=list)
    """The terms that the rows cannot tell apart."""
    site_comparison: dict[str, TermComparison] | None = None
    baseline: Baseline | None = None
