"""How well models fit, overall and at each site, from the nodes' sums."""

import math
from dataclasses import replace

import numpy as np

from dfal.driver.findings import Measured
from dfal.driver.network import Network
from dfal.driver.problem.definition import Problem
from dfal_workers.arrays import Array
from dfal_workers.data.names import some
from dfal_workers.data.targets.base import Quality
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.own_code import OwnLoss
from dfal_workers.protocol.masking import GROUP
from dfal_workers.protocol.setup import Fold
from dfal_workers.protocol.statistics import MeasureQuality


class WithheldScoresError(Exception):
    """A site's policy finds the model too steep to score. The message is a warning."""


def measure(
    problem: Problem,
    models: list[Array],
    site_intercepts: dict[str, float] | None,
    folds: Fold | None = None,
) -> Measured:
    """Models are in the user's units. With `folds` there is one for each, which it left out."""
    loss = problem.data.losses[0]
    if len({(type(each.target).metrics, each.link) for each in problem.data.losses}) > 1:
        return Measured()  # The nodes' scores do not add up.
    if isinstance(loss, OwnLoss) and not loss.target.labelled:
        return Measured()  # Its link is unknown.
    names = problem.network.graph.names
    own = site_intercepts or {}
    asking = MeasureQuality(
        [problem.layout.by_output(model) for model in models],
        folds,
        float(problem.columns.target.mean),
        {node: own[name] for node, name in enumerate(names) if name in own},
        edges=None,
    )
    centre, spread = _likely_predictions(problem, models[0], list(own.values()))
    return pooled_scores(problem.network, loss, asking, centre, spread)


def pooled_scores(
    network: Network, loss: ShardLoss, asking: MeasureQuality, centre: float, spread: float
) -> Measured:
    """The first output lies about `spread` around `centre`. Masked nodes have no scores by site."""
    names = network.graph.names

    def ask(edges: Array | None) -> Quality:
        found = network.total(replace(asking, edges=edges))
        if withheld := [node for node, sums in found.sites.items() if not np.isfinite(sums).any()]:
            who = "a node" if GROUP in withheld else f"node {some([names[n] for n in withheld])}"
            rows = "its rows" if asking.folds is None else "its held-out rows"
            raise WithheldScoresError(
                f"{who} withholds the scores of {rows}, by its policy's rule 'too_steep': "
                "they would be mostly one row's"
            )
        return found

    total, sites = loss.target.pooled_sums(ask, centre, spread)
    if not sites:
        return Measured()
    by_site = {names[node]: scores_of(loss, sites[node]) for node in sorted(sites.keys() - {GROUP})}
    return Measured(scores_of(loss, total), by_site)


def _likely_predictions(
    problem: Problem, model: Array, site_intercepts: list[float]
) -> tuple[float, float]:
    """The first output's mean, and its standard deviation if the features were uncorrelated."""
    features = problem.columns.features
    width = len(problem.data.shape.features)
    coefficients, shared = problem.layout.by_output(model)
    intercepts = site_intercepts or [shared[0]]
    centre = np.mean(intercepts) + features.mean[:width] @ coefficients[0]
    within_sites = np.linalg.norm(features.spread[:width] * coefficients[0])
    return float(centre), float(np.hypot(within_sites, np.std(intercepts))) or 1.0


def scores_of(loss: ShardLoss, sums: Array) -> dict[str, float]:
    """Those that these rows define."""
    metrics = loss.target.metrics(sums.tolist())
    if isinstance(loss, OwnLoss):
        del metrics["brier"]  # Without a link it gives no probabilities.
    return {name: value for name, value in metrics.items() if math.isfinite(value)}
