"""Handlers that evaluate the loss for the driver."""

import math
from collections.abc import Iterator

import numpy as np

from dfal_workers.linear import linear_predictor
from dfal_workers.methods.team import Member
from dfal_workers.protocol.certificate import (
    BoundGap,
    Evaluate,
    Expand,
    Expansion,
    FenchelGap,
    HeldOutLoss,
    HessianPart,
    Margins,
    MeasureMargins,
    MultiplyHessian,
    Point,
    Product,
    Rises,
    ScoreHeldOut,
    SearchLine,
    SumHessian,
    Tangent,
    Verification,
    Verify,
)
from dfal_workers.site.phases import HostState, Loaded, LoadedNode, Prepared
from dfal_workers.steps.expansion import LocalExpansion


def _expansions(host: HostState, at: Point) -> list[LocalExpansion]:
    fit = host.at(Prepared)
    if fit.expanded is not None:
        last, expansions = fit.expanded
        if last.smoothing == at.smoothing and np.array_equal(last.z, at.z):
            return expansions
    expansions = fit.team.each(lambda node: LocalExpansion(node.smooth, at.z, at.smoothing))
    fit.expanded = Point(at.z.copy(), at.smoothing), expansions
    return expansions


def _with_rows(host: HostState) -> Iterator[tuple[LoadedNode, Member]]:
    return zip(host.at(Loaded).nodes, host.at(Prepared).team.nodes, strict=True)


def evaluate(host: HostState, operation: Evaluate) -> Tangent:
    nodes = host.at(Prepared).team.nodes
    return host.total(lambda node: Tangent(*node.smooth.evaluate(operation.z)[:2]), nodes)


def expand(host: HostState, operation: Expand) -> Expansion:
    def sums(at: LocalExpansion) -> Expansion:
        rows = np.abs(at.slopes), at.slopes**2, at.curvatures
        absolute, squared, curvature = (float(at.weights @ terms) for terms in rows)
        hessian = None if operation.entries is None else at.columns(operation.entries)
        return Expansion(at.value, at.gradient, absolute, squared, curvature, hessian)

    return host.total(sums, _expansions(host, operation.at))


def sum_hessian(host: HostState, operation: SumHessian) -> HessianPart:
    def part(at: LocalExpansion) -> HessianPart:
        entries, basis = operation.entries, operation.basis
        return HessianPart(at.columns(entries) if basis is None else at.in_basis(entries, basis))

    return host.total(part, _expansions(host, operation.at))


def multiply_hessian(host: HostState, operation: MultiplyHessian) -> Product:
    expansions = _expansions(host, operation.at)
    return host.total(lambda at: Product(*at.times(operation.vector)), expansions)


def search_line(host: HostState, operation: SearchLine) -> Rises:
    expansions = _expansions(host, operation.at)
    return host.total(lambda at: Rises(at.rises(operation.step, operation.lengths)), expansions)


def measure_margins(host: HostState, operation: MeasureMargins) -> Margins:
    def extremes(node: Member) -> Margins:
        smooth = node.smooth
        changes = (smooth.y * smooth.predict(operation.direction))[smooth.weights > 0]
        return Margins(float(changes.max(initial=0)), float(-changes.min(initial=0)))

    return host.total(extremes, host.at(Prepared).team.nodes)


def bound_gap(host: HostState, operation: BoundGap) -> FenchelGap:
    def bound(at: LocalExpansion) -> FenchelGap:
        loss, gap = at.fenchel_gap(operation.model, operation.correction, operation.shrink)
        return FenchelGap(loss, gap or 0.0, int(gap is None))

    return host.total(bound, _expansions(host, operation.at))


def verify(host: HostState, operation: Verify) -> Verification:
    layout = host.at(Prepared).objective.layout
    coefficients, intercept = layout.in_user_units(operation.model)

    def compare(pair: tuple[LoadedNode, Member]) -> Verification:
        shard, smooth = pair[0].shard, pair[1].smooth
        kept, bound = smooth.weights > 0, smooth.loss.curvature_bound
        t, weights = linear_predictor(shard.X, coefficients, intercept)[kept], smooth.weights[kept]
        apart = t - layout.target_mean - smooth.predict(operation.model)[kept]
        values, slopes, curvatures = smooth.loss.terms(t, shard.y[kept], weights)
        drift = 0.5 * (bound if bound < math.inf else curvatures) * apart**2
        terms = np.stack((values, drift, np.abs(slopes), np.abs(slopes * t)))
        return Verification(*(terms @ weights).tolist())

    return host.total(compare, _with_rows(host))


def score_held_out(host: HostState, operation: ScoreHeldOut) -> HeldOutLoss:
    objective = host.at(Prepared).objective
    coefficients, intercept = objective.layout.in_user_units(operation.model)

    def score(pair: tuple[LoadedNode, Member]) -> HeldOutLoss:
        node, held = pair[0], (pair[0].shard.weights > 0) & (pair[1].smooth.weights == 0)
        t = linear_predictor(node.shard.X, coefficients, intercept)[held]
        weights = node.shard.weights[held]
        losses, _ = node.loss.first_order(t, node.shard.y[held], weights)
        return HeldOutLoss({node.number: np.array([weights @ losses, weights.sum()])})

    return host.total(score, _with_rows(host))
