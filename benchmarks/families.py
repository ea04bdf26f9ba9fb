"""The default cross-validation of counts, classes and times, beside adelie's on the pooled rows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import adelie
import numpy as np
from statsmodels import datasets

import dfal
from benchmarks.common import Row, beside, converged
from benchmarks.public_data import breast_cancer_trial

SITES = 4


class Case(NamedTuple):
    name: str
    X: Any
    y: Any
    loss: str
    events: Any = None
    penalty: str = "l1"

    @property
    def sites(self) -> Any:
        return np.arange(len(self.y)) % SITES

    def spec(self) -> dict[str, Any]:
        X = self.X if self.events is None else np.column_stack((self.X, self.events))
        parts = [{"X": X[self.sites == k], "y": self.y[self.sites == k]} for k in range(SITES)]
        return {
            "data": {} if self.events is None else {"event": X.shape[1]},
            "nodes": [{"name": f"site{k}", "data": part} for k, part in enumerate(parts)],
            "loss": {"type": self.loss},
            "penalties": [{"type": self.penalty, "weight": 1}],
            "standardize": True,
            "cross_validation": {},
        }

    def family(self) -> Any:
        if self.loss == "cox":
            return adelie.glm.cox(0 * self.y, self.y, self.events, strata=self.sites)
        if self.loss == "multinomial":
            return adelie.glm.multinomial(1.0 * (self.y[:, None] == np.unique(self.y)))
        return adelie.glm.poisson(self.y)


def cases() -> Iterator[Case]:
    visits = datasets.randhie.load_pandas().data.astype(float)
    y = visits.pop("mdvis").to_numpy().copy()
    yield Case("doctor visits", visits.to_numpy(), y, "poisson")
    voters = datasets.anes96.load_pandas().data.drop(columns="popul")
    y = voters.pop("PID").to_numpy()
    for penalty in ("l1", "group"):
        yield Case("party identification", voters.to_numpy(), y, "multinomial", penalty=penalty)
    if (trial := breast_cancer_trial()) is not None:
        times, events = (trial.pop(name).to_numpy().copy() for name in ("time", "cens"))
        yield Case("breast cancer trial", trial.to_numpy(), times, "cox", events)


def check_path(case: Case, X: Any, path: list[Any]) -> None:
    """Every point is certified, and by adelie's own loss no worse than adelie's model."""
    family, outputs = case.family(), len(path[0].class_intercepts or "1")
    settings = {"tol": 1e-12, "irls_tol": 1e-12, "early_exit": False, "progress_bar": False}
    weights = np.array([point.weight for point in path]) / outputs  # It averages over classes too.
    settings |= {"lmda_path": weights, "penalty": np.ones(X.shape[1]), "max_iters": 10**8}
    theirs = adelie.grpnet(X, family, intercept=case.loss != "cox", **settings)

    def objective(x: Any, intercepts: Any, weight: float) -> float:
        t = X @ x + intercepts
        size = np.abs(x).sum() if case.penalty == "l1" else np.linalg.norm(x, axis=1).sum()
        return float(outputs * family.loss(t if outputs > 1 else t[:, 0].copy()) + weight * size)

    for point, x, intercepts in zip(path, theirs.betas.toarray(), theirs.intercepts, strict=True):
        own = np.transpose(list((point.class_coefficients or {"": point.coefficients}).values()))
        shifts = list((point.class_intercepts or {"": point.intercept}).values())
        centred = own * case.X.std(axis=0)[:, None], shifts + case.X.mean(axis=0) @ own
        peer = objective(x.reshape(-1, outputs), intercepts, point.weight)
        excess = (objective(*centred, point.weight) - peer) / point.objective
        # adelie's penalty always joins a feature's classes, so under l1 it only bounds ours.
        least = -math.inf if outputs > 1 and case.penalty == "l1" else -1e-4
        if not (point.gap <= 1e-6 * point.objective and least < excess < 1e-6):
            raise RuntimeError(f"{case.name}: {excess} above adelie at the weight {point.weight}")


def case_row(case: Case) -> Row:
    spec, X = case.spec(), np.asfortranarray((case.X - case.X.mean(axis=0)) / case.X.std(axis=0))
    result = converged(dfal.solve(spec))
    check_path(case, X, result.path)
    settings = {"lmda_path_size": 50, "min_ratio": 1e-3, "n_folds": 5, "seed": 0}
    settings |= {"intercept": case.loss != "cox", "progress_bar": False}
    timing = beside(
        "adelie",
        lambda: converged(dfal.solve(spec)),
        lambda: adelie.cv_grpnet(X, case.family(), **settings),
    )
    work = f"{case.name}, {X.shape[0]:,} × {X.shape[1]}, {case.loss} loss, {case.penalty} penalty"
    measured = f"{timing}. {result.rounds} rounds, {result.bytes / 1e6:.0f} MB"
    return Row(f"{work}, {SITES} nodes", measured)


def measure() -> Iterator[Row]:
    yield from map(case_row, cases())
