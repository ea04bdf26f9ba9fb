"""What a path and its cross-validation have found so far. It is also their checkpoint."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfal.advice import worded
from dfal.driver.control import Checkpoint
from dfal.driver.outcome import Outcome
from dfal.result import PathPoint, Status, Validation
from dfal_workers.arrays import Array


@dataclass
class PathRecord:
    weights: list[float]
    by_fold: Array
    by_site: Array
    """Both hold, for each weight, the summed held-out loss and its rows' weight."""
    points: list[PathPoint] = field(default_factory=list)
    violations: list[float | None] = field(default_factory=list)
    done: int = 0
    """Fits so far: first every weight on all rows, then every weight for each fold."""
    status: Status = "converged"
    warnings: dict[str, str] = field(default_factory=dict)
    """The first explanation for each status."""

    def note(self, outcome: Outcome, place: str) -> None:
        if outcome.status != "converged":
            self.status = outcome.status
        if explanation := outcome.explanation():
            self.warnings.setdefault(outcome.status, *worded([f"{place}: {explanation}"]))

    @classmethod
    def empty(cls, weights: list[float], folds: int, sites: int) -> "PathRecord":
        return cls(weights, np.zeros((folds, len(weights), 2)), np.zeros((sites, len(weights), 2)))

    @classmethod
    def restore(cls, checkpoint: Checkpoint) -> "PathRecord":
        facts, arrays = checkpoint.facts["path"], checkpoint.arrays
        rows = zip(facts["points"], arrays["coefficients"], strict=True)
        points = [PathPoint(**point, coefficients=row.tolist()) for point, row in rows]
        sums = arrays["by_fold"].copy(), arrays["by_site"].copy()
        record = cls(facts["weights"], *sums, points, list(facts["violations"]), facts["done"])
        record.status, record.warnings = facts["status"], dict(facts.get("warnings", {}))
        return record

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        facts = {
            "weights": self.weights,
            "points": [point.model_dump(exclude={"coefficients"}) for point in self.points],
            "violations": list(self.violations),
            "done": self.done,
            "status": self.status,
            "warnings": dict(self.warnings),
        }
        coefficients = np.array([point.coefficients for point in self.points])
        sums = {"by_fold": self.by_fold.copy(), "by_site": self.by_site.copy()}
        return {"path": facts}, sums | {"coefficients": coefficients}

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
