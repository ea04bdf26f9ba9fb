"""From shards to local steps: pooled statistics, then each node's cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.costs import moments
from dfal_workers.costs.gram_step import GramStep
from dfal_workers.costs.metric import Metric
from dfal_workers.costs.quadratic_model import QuadraticModel
from dfal_workers.costs.smooth import Coordinates, SmoothCost
from dfal_workers.costs.steps import GradientStep, Step
from dfal_workers.costs.wide_step import WideStep
from dfal_workers.functions.penalty_sum import PenaltySum
from dfal_workers.functions.terms import Term, scaled
from dfal_workers.host import Host
from dfal_workers.node import Node
from dfal_workers.tally import Tally

_LARGEST_GRAM = 2048


@dataclass(frozen=True)
class Fold:
    """The rows that a fit of cross-validation leaves out."""

    index: int
    count: int | None
    """None leaves out the whole node with that index."""
    seed: int | None
    """None cuts each node's rows into consecutive runs."""

    def of_rows(self, node: Node) -> Indices:
        """The fold that leaves each row out."""
        rows = len(node.shard.y)
        if self.count is None:
            return np.full(rows, node.index)
        if self.seed is None:
            sizes = rows // self.count + (np.arange(self.count) < rows % self.count)
            return np.repeat(np.arange(self.count), sizes)
        # A random first fold, so that tiny sites do not all land in fold 0.
        random = np.random.default_rng([self.seed, node.index])
        return np.asarray((random.permutation(rows) + random.integers(self.count)) % self.count)


@dataclass(frozen=True)
class StepPlan:
    kind: Literal["gradient", "exact"]
    diagonal: Array
    start: Array
    square: bool
    effort: int
    shared_terms: list[Term]
    equal_share: float | None
    """If None, a node's share of the shared penalties is its share of the rows' weight."""
    total_weight: float


def weigh_rows(host: Host, fold: Fold | None) -> Tally:
    team = host.team
    for node in team.nodes:
        node.weights = np.array(node.shard.weights)
        if fold is not None:
            node.weights[fold.of_rows(node) == fold.index] = 0.0
    sums = {
        "weight": team.sum(lambda node: float(node.weights.sum())),
        "columns": team.sum(lambda node: moments.column_sums(node.shard, node.weights)),
    }
    return Tally(sums)


def deviations(host: Host, mean: Array) -> Tally:
    return Tally({"moments": host.team.sum(lambda n: moments.deviations(n.shard, n.weights, mean))})


def classes_held_out(host: Host, fold: Fold, folds: int) -> Tally:
    """For each class and fold, how many nodes hold some out. By node: which classes it has."""
    found, each = np.zeros((2, folds)), {}
    for node in host.team.nodes:
        of_rows, y = fold.of_rows(node), np.where(node.shard.weights > 0, node.shard.y, 0)
        for row, label in zip(found, (-1, 1), strict=True):
            row[np.unique(of_rows[y == label])] += 1
        each[node.index] = bool((y < 0).any()), bool((y > 0).any())
    return Tally({"found": found}, each=each)


def build_losses(host: Host, coordinates: Coordinates, factor: float) -> Tally:
    """Gives `at_intercept` for 0."""

    def build(node: Node) -> None:
        node.smooth = SmoothCost(node.shard, factor * node.weights, node.loss, coordinates)

    host.team.each(build)
    return at_intercept(host, 0.0)


def at_intercept(host: Host, intercept: float) -> Tally:
    """The loss, its slope and its curvature at the model that has only this intercept."""

    def evaluate(node: Node) -> Array:
        smooth, t = node.smooth, np.full(node.smooth.count, intercept)
        terms = node.loss.value(t, smooth.y), node.loss.derivative(t, smooth.y), smooth.bends(t)
        return np.stack(terms) @ smooth.weights

    value, slope, curvature = host.team.sum(evaluate)
    return Tally({"value": value, "slope": slope, "curvature": curvature})


def build_steps(host: Host, plan: StepPlan, own_terms: Mapping[int, list[Term]]) -> Tally:
    team = host.team
    team.metric = Metric(plan.diagonal)

    def build(node: Node) -> None:
        node.own_terms = own_terms.get(node.index, [])
        node.share = plan.equal_share or float(node.weights.sum()) / plan.total_weight
        node.penalty = _penalty(node, plan.shared_terms)
        exact = plan.kind == "exact"
        node.step = local_step(node, team.metric, exact, plan.square, plan.start, plan.effort)

    team.each(build)
    constants = [node.step.lipschitz for node in team.nodes]
    return Tally({"lipschitz": sum(constants)}, {"lipschitz": max(constants)})


def set_shared_terms(host: Host, terms: list[Term]) -> Tally:
    for node in host.team.nodes:
        node.penalty = _penalty(node, terms)
        node.step.set_penalty(node.penalty)
    return Tally()


def norm_floor(host: Host, alive: Mask) -> Tally:
    """The paper's τ, negated so that the tree's maximum finds the least."""
    floors = [node.penalty.norm_floor()[alive].min(initial=np.inf) for node in host.team.nodes]
    return Tally(peaks={"negated": -float(min(floors))})


def refresh_models(host: Host) -> Tally:
    return Tally({"stale": host.team.sum(lambda node: int(node.step.refresh()))})


def pooled_hessian(host: Host) -> Tally:
    steps = [node.step for node in host.team.nodes]
    return Tally({"hessian": sum(s.model.hessian for s in steps if isinstance(s, GramStep))})


def set_metric(host: Host, entries: Array) -> Tally:
    host.team.metric = Metric(entries)
    for node in host.team.nodes:
        node.step.set_metric(host.team.metric)
    return Tally()


def _penalty(node: Node, shared_terms: list[Term]) -> PenaltySum:
    return PenaltySum(node.smooth.size, [*scaled(shared_terms, node.share), *node.own_terms])


def local_step(
    node: Node, metric: Metric, exact: bool, square: bool, start: Array, effort: int
) -> Step:
    smooth = node.smooth
    if not exact:
        return GradientStep(smooth, node.penalty, metric)
    tall = smooth.size <= _LARGEST_GRAM and smooth.size**2 <= smooth.entries
    if square or tall:
        return GramStep(QuadraticModel(smooth, start.copy()), node.penalty, metric, start, effort)
    return WideStep(smooth, node.penalty, metric, start.copy(), effort)
