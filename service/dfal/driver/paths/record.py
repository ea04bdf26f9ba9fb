"""What a path and its cross-validation have found so far. It is also their checkpoint."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfal.advice import worded
from dfal.driver.control import Checkpoint
from dfal.driver.loss.requests import DualPoint
from dfal.driver.outcome import Outcome
from dfal.driver.problem.definition import Problem
from dfal.driver.session import finite
from dfal.result import PathPoint, Status, Validation
from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.masking import GROUP


class _Kept(NamedTuple):
    """The entries of a model that are not 0."""

    entries: Indices
    values: Array
    layout: ModelLayout | None = None
    """None if they are in the user's units. Few of the folds' models are ever needed in those."""

    @classmethod
    def of(cls, model: Array, layout: ModelLayout | None = None) -> "_Kept":
        (entries,) = (model != 0).nonzero()
        return cls(entries, model[entries], layout)

    def in_full(self, size: int) -> Array:
        model = np.zeros(size)
        model[self.entries] = self.values
        return model

    def in_user_units(self) -> "_Kept":
        if self.layout is None:
            return self
        return _Kept.of(self.layout.in_user_units(self.in_full(self.layout.size)))


@dataclass
class PathRecord:
    weights: list[float]
    by_fold: Array
    by_site: Array
    """Both hold, for each weight, the summed held-out loss and its rows' weight."""
    solved: Mask
    """For each sweep and weight. Sweep 0 fits all rows, and each later one leaves a fold out."""
    points: dict[int, PathPoint] = field(default_factory=dict)
    violations: dict[int, float | None] = field(default_factory=dict)
    """Both are of sweep 0, by the weight's position."""
    status: Status = "converged"
    warnings: dict[str, str] = field(default_factory=dict)
    """The first explanation for each status."""
    models: dict[int, _Kept] = field(default_factory=dict)
    """Of every fit, by its flat position in `solved`."""

    def model(self, sweep: int, k: int, size: int) -> Array | None:
        """None if the fit was made before a checkpoint that did not keep it."""
        kept = self.models.get(sweep * len(self.weights) + k)
        return None if kept is None else kept.in_user_units().in_full(size)

    def note(self, outcome: Outcome, place: str) -> None:
        if outcome.status != "converged":
            self.status = outcome.status
        if explanation := outcome.explanation():
            self.warnings.setdefault(outcome.status, *worded([f"{place}: {explanation}"]))

    def add_point(self, k: int, outcome: Outcome, problem: Problem) -> None:
        verdict = outcome.usable_verdict()
        assert verdict is not None
        model = problem.layout.in_user_units(verdict.model)
        self.models[k] = _Kept.of(model)
        self.points[k] = PathPoint(
            weight=self.weights[k],
            status=outcome.status,
            **problem.data.shape.described(problem.layout, model, verdict.site_intercepts),
            objective=finite(verdict.objective),
            gap=finite(verdict.gap),
            rounds=outcome.rounds,
            constraint_violation=finite(verdict.constraint_violation),
        )
        self.violations[k] = finite(outcome.violation)
        self.solved[0, k] = True

    def add_scores(
        self, sweep: int, k: int, dual: DualPoint, z: Array, layout: ModelLayout
    ) -> None:
        assert dual.held_out is not None
        self.models[sweep * len(self.weights) + k] = _Kept.of(z, layout)
        self.by_site[:, k] += dual.held_out[:GROUP]
        self.by_fold[sweep - 1, k] = dual.held_out.sum(axis=0)
        self.solved[sweep, k] = True

    @classmethod
    def empty(cls, weights: list[float], folds: int, sites: int) -> "PathRecord":
        sums = np.zeros((folds, len(weights), 2)), np.zeros((sites, len(weights), 2))
        return cls(weights, *sums, np.zeros((folds + 1, len(weights)), dtype=bool))

    @classmethod
    def restore(cls, checkpoint: Checkpoint) -> "PathRecord":
        facts = checkpoint.facts["path"]
        arrays = checkpoint.arrays
        record = cls.empty(facts["weights"], len(arrays["by_fold"]), len(arrays["by_site"]))
        record.by_fold[:] = arrays["by_fold"]
        record.by_site[:] = arrays["by_site"]
        if checkpoint.facts["format"] == 1:
            record.solved.flat[: facts["done"]] = True
        else:
            record.solved[:] = arrays["solved"]
        stored = facts["points"], arrays["coefficients"], facts["violations"]
        for k, point, row, violation in zip(
            np.flatnonzero(record.solved[0]).tolist(), *stored, strict=True
        ):
            record.points[k] = PathPoint(**point, coefficients=row.tolist())
            record.violations[k] = violation
        if counts := facts.get("model_sizes"):
            cuts = np.cumsum([count for _, count in counts])[:-1]
            entries = np.split(arrays["model_entries"].astype(np.intp), cuts)
            kept = map(_Kept, entries, np.split(arrays["model_values"], cuts))
            record.models = dict(zip((place for place, _ in counts), kept, strict=True))
        record.status = facts["status"]
        record.warnings = dict(facts.get("warnings", {}))
        return record

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        order = sorted(self.points)
        self.models = {place: kept.in_user_units() for place, kept in self.models.items()}
        models = self.models.values()
        facts = {
            "weights": self.weights,
            "points": [self.points[k].model_dump(exclude={"coefficients"}) for k in order],
            "violations": [self.violations[k] for k in order],
            "status": self.status,
            "warnings": dict(self.warnings),
            "model_sizes": [[place, len(kept.entries)] for place, kept in self.models.items()],
        }
        return {"path": facts}, {
            "by_fold": self.by_fold.copy(),
            "by_site": self.by_site.copy(),
            "solved": self.solved.astype(float),
            "coefficients": np.array([self.points[k].coefficients for k in order]),
            "model_entries": np.concatenate([[], *(kept.entries for kept in models)]),
            "model_values": np.concatenate([[], *(kept.values for kept in models)]),
        }

    def validation(self, names: list[str]) -> Validation:
        """Folds count equally, as in scikit-learn."""
        scores = np.array([fold[:, 0] / fold[:, 1] for fold in self.by_fold if fold[:, 1].all()])
        mean = scores.mean(axis=0)
        error = scores.std(axis=0, ddof=1) / np.sqrt(len(scores))
        best = int(mean.argmin())
        simplest = int(np.argmax(mean <= mean[best] + error[best]))
        sites = zip(names, self.by_site, strict=True)
        return Validation(
            folds=len(scores),
            weights=self.weights,
            mean=mean.tolist(),
            standard_error=error.tolist(),
            by_site={name: (s[:, 0] / s[:, 1]).tolist() for name, s in sites if s[:, 1].all()},
            best_weight=self.weights[best],
            one_se_weight=self.weights[simplest],
        )
