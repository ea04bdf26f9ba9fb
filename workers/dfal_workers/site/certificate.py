"""Handlers that evaluate the loss for the driver."""

import numpy as np

from dfal_workers.linear import linear_predictor
from dfal_workers.methods.team import Member
from dfal_workers.protocol import certificate as protocol
from dfal_workers.steps.expansion import LocalExpansion, verification_terms


def evaluate(node: Member, asked: protocol.Evaluate) -> protocol.Tangent:
    return protocol.Tangent(*node.smooth.evaluate(asked.z)[:2])


def expand(at: LocalExpansion, asked: protocol.Expand) -> protocol.Expansion:
    rows = np.abs(at.slopes), at.slopes**2, at.curvatures
    absolute, squared, curvature = (float(at.weights @ terms) for terms in rows)
    hessian = None if asked.entries is None else at.columns(asked.entries)
    return protocol.Expansion(at.value, at.gradient, absolute, squared, curvature, hessian)


def sum_hessian(at: LocalExpansion, asked: protocol.SumHessian) -> protocol.HessianPart:
    if asked.basis is None:
        return protocol.HessianPart(at.columns(asked.entries))
    return protocol.HessianPart(at.in_basis(asked.entries, asked.basis))


def multiply_hessian(at: LocalExpansion, asked: protocol.MultiplyHessian) -> protocol.Product:
    return protocol.Product(*at.times(asked.vector))


def search_line(at: LocalExpansion, asked: protocol.SearchLine) -> protocol.Rises:
    return protocol.Rises(at.rises(asked.step, asked.lengths))


def measure_margins(node: Member, asked: protocol.MeasureMargins) -> protocol.Margins:
    changes = (node.smooth.y * node.smooth.predict(asked.direction))[node.smooth.weights > 0]
    return protocol.Margins(float(changes.max(initial=0)), float(-changes.min(initial=0)))


def bound_gap(at: LocalExpansion, asked: protocol.BoundGap) -> protocol.FenchelGap:
    loss, gap = at.fenchel_gap(asked.model, asked.correction, asked.shrink)
    return protocol.FenchelGap(loss, gap or 0.0, int(gap is None))


def verify(node: Member, asked: protocol.Verify) -> protocol.Verification:
    smooth, kept = node.smooth, node.smooth.weights > 0
    t = linear_predictor(smooth.shard.X, *smooth.layout.in_user_units(asked.model))[kept]
    apart = t - smooth.layout.target_mean - smooth.predict(asked.model)[kept]
    terms = verification_terms(smooth.loss, t, smooth.shard.y[kept], smooth.weights[kept], apart)
    return protocol.Verification(*(terms @ smooth.weights[kept]).tolist())


def score_held_out(node: Member, asked: protocol.ScoreHeldOut) -> protocol.HeldOutLoss:
    smooth, shard = node.smooth, node.smooth.shard
    held = (shard.weights > 0) & (smooth.weights == 0)
    t = linear_predictor(shard.X, *smooth.layout.in_user_units(asked.model))[held]
    losses, _ = smooth.loss.first_order(t, shard.y[held], weights := shard.weights[held])
    return protocol.HeldOutLoss({node.number: np.array([weights @ losses, weights.sum()])})
