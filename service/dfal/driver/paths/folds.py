"""The folds of a cross-validation, checked before any is fitted."""

import numpy as np

from dfal.driver.problem import Problem
from dfal_workers.data.names import some
from dfal_workers.errors import InputError, option
from dfal_workers.protocol.setup import CountClasses, Fold

_FOLDS = option("cross_validation.folds")
_COUNTS_TO_TRY = (5, 10, 3, 4, 6, 7, 8, 9, 20, 2)


def choose_folds(problem: Problem) -> list[Fold]:
    settings, sites = problem.spec.cross_validation, problem.network.graph.size
    if settings is None:
        return []
    seed = problem.spec.solver.seed if settings.shuffle else None
    if settings.folds == "sites":
        if sites < 2:
            raise InputError(f"{_FOLDS}: leaving one site out needs two sites")
        folds = [Fold(site, None, None) for site in range(sites)]
    elif settings.folds > problem.data.rows:
        raise InputError(f"{_FOLDS}: there are only {problem.data.rows} rows")
    else:
        folds = [Fold(index, settings.folds, seed) for index in range(settings.folds)]
    classifies = problem.data.losses[0].binary and problem.spec.intercept
    if classifies and (nodes := _lone_class(problem, folds[0])):
        # A site with a policy has fixed its folds, and refuses to cut them finer.
        most = (folds[0].count or 0) if problem.spec.names_tables else problem.data.rows
        counts = (count for count in _COUNTS_TO_TRY if count <= most)
        works = next((n for n in counts if not _lone_class(problem, Fold(0, n, seed))), None)
        advice = "that class has too few rows to cross-validate, so fit one penalty weight"
        raise InputError(
            f"a fold would train on one class alone, as it leaves out all rows of the other, at "
            f"node {some(nodes)}; " + (f"set {_FOLDS} to {works}" if works else advice)
        )
    return folds


def _lone_class(problem: Problem, fold: Fold) -> list[str]:
    """The nodes that hold a class whose rows all lie in one fold."""
    names = problem.network.graph.names
    found = problem.network.total(CountClasses(fold, fold.count or len(names)))
    lone = np.flatnonzero(np.count_nonzero(found.holders, axis=1) == 1)
    return [names[i] for i, has in sorted(found.classes.items()) if len(lone) and has[lone[0]]]
