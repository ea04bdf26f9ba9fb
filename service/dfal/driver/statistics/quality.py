"""How well models fit, overall and at each site, from the nodes' sums."""

import math
from typing import NamedTuple

import numpy as np

from dfal.driver.problem import Problem
from dfal_workers.arrays import Array
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.own_code import OwnLoss
from dfal_workers.protocol.setup import Fold
from dfal_workers.protocol.statistics import MeasureQuality, QualitySums
from dfal_workers.statistics.ranking import ordered_pairs

_CONSTANT = 1e-12
"""A site's variance below this share of its squared deviations is only their rounding."""


class Measured(NamedTuple):
    overall: dict[str, float] | None = None
    by_site: dict[str, dict[str, float]] | None = None


def measure(problem: Problem, models: list[Array], folds: Fold | None = None) -> Measured:
    """Models are in the user's units. With `folds` there is one for each, which it left out."""
    loss, layout, columns = problem.data.losses[0], problem.layout, problem.columns
    if len({(each.binary, each.link) for each in problem.data.losses}) > 1:
        return Measured()
    if isinstance(loss, OwnLoss) and not loss.binary:
        return Measured()  # Its link is unknown.
    coefficients = layout.coefficients(models[0])
    centre = float(models[0][-1] + columns.features.mean @ coefficients)
    spread = float(np.linalg.norm(columns.features.spread * coefficients)) or 1.0
    parts = [layout.by_output(model) for model in models]
    found = problem.network.total(
        MeasureQuality(parts, folds, float(columns.target.mean), centre, spread)
    )
    total = QualitySums(*np.sum(list(found.sites.values()), axis=0).tolist())
    if found.bins is not None:
        # Pairs within a site are counted exactly, and only those across sites by their bins.
        concordant = ordered_pairs(found.bins) - total.concordant_in_bins + total.concordant
        total = total._replace(concordant=concordant, pairs=float(found.bins.sum(axis=1).prod()))
    names, sites = problem.network.graph.names, sorted(found.sites.items())
    by_site = {names[i]: _metrics(loss, QualitySums(*sums.tolist())) for i, sums in sites}
    return Measured(_metrics(loss, total), by_site)


def _metrics(loss: ShardLoss, sums: QualitySums) -> dict[str, float]:
    """Those that these rows define."""
    ordered = sums.concordant / sums.pairs if sums.pairs > 0 else math.nan
    error = sums.squared_error / sums.weight
    if loss.timed:
        metrics = {"concordance": ordered}
    elif loss.binary or loss.many_classes:
        brier = math.nan if isinstance(loss, OwnLoss) else error
        metrics = {"auc": ordered, "brier": brier, "accuracy": sums.correct / sums.weight}
    else:
        squares = sums.squared_deviation - sums.deviation * (sums.deviation / sums.weight)
        varies = squares > _CONSTANT * sums.squared_deviation
        metrics = {
            "r2": 1 - sums.squared_error / squares if varies else math.nan,
            "rmse": math.sqrt(error),
        }
    return {name: value for name, value in metrics.items() if math.isfinite(value)}
