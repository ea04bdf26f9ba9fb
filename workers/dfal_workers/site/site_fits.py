"""The handler that gives each node's own loss to second order, for a comparison of sites."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.protocol.site_fits import ExpandOwnLoss, OwnErrors, OwnExpansion, OwnExpansions
from dfal_workers.site.phases import LoadedNode
from dfal_workers.site.policy.steepness import Evaluation
from dfal_workers.sums.expansion import LocalExpansion
from dfal_workers.sums.profiled import expansion_of


def expand_own_loss(node: LoadedNode, asked: ExpandOwnLoss) -> OwnExpansions:
    if node.number not in asked.models:
        return OwnExpansions({})
    z = asked.models[node.number]
    # A wild step may overflow. The driver sees that in the loss, and steps back.
    with np.errstate(all="ignore"):
        at = expansion_of(node.cost(asked.objective), z)
        if _is_too_steep(node, at, asked.with_errors):
            return OwnExpansions({node.number: None})
        hessian = at.in_basis(asked.entries, asked.basis)
        own = OwnExpansion(
            rows=int(np.count_nonzero(node.shard.weights)),
            receding=_receding(node),
            loss=at.value,
            gradient=at.gradient,
            hessian=hessian,
            errors=_errors(at, z, hessian, asked) if asked.with_errors else None,
        )
    return OwnExpansions({node.number: own})


def _is_too_steep(node: LoadedNode, at: LocalExpansion, with_errors: bool) -> bool:
    if node.watch is None:
        return False
    node.watch.count_request(1)
    loss = node.loss
    y = at.smooth.y
    terms = [at.weights * at.slopes**2] if with_errors else []
    if with_errors and loss.dispersed:
        information = loss.information(at.t, y, at.weights)
        terms += [information, at.slopes**2 / information]
    return node.watch.withholds(Evaluation(loss, at.t, y, at.weights), terms)


def _receding(node: LoadedNode) -> int:
    return int(node.as_site(node.shard.weights).receding[0]) if node.loss.separable else 0


def _errors(at: LocalExpansion, z: Array, hessian: Array, asked: ExpandOwnLoss) -> OwnErrors:
    """Pearson's X² = Σ weight·(y − μ)²/V(μ) is only summed where it gives the dispersion."""
    if asked.robust:
        return OwnErrors(hessian, at.score_squares(asked.entries, asked.basis), 0.0)
    smooth = at.smooth
    if not smooth.loss.dispersed:
        return OwnErrors(hessian, None, 0.0)
    expected = expansion_of(smooth, z, expected=True)
    weights = smooth.shard.weights
    pearson = weights @ np.where(weights > 0, at.slopes**2 / expected.curvatures, 0.0)
    return OwnErrors(expected.in_basis(asked.entries, asked.basis), None, float(pearson))
