"""The nodes' part of the certificate, of Newton's steps, and of scoring a model."""

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.costs.expansion import Expansion
from dfal_workers.host import Host
from dfal_workers.linear import linear_predictor
from dfal_workers.node import Node
from dfal_workers.tally import Tally


def gradient(host: Host, z: Array) -> Tally:
    """The summed loss and its gradient."""

    def evaluate(node: Node) -> Array:
        value, slope, _ = node.smooth.evaluate(z)
        return np.append(slope, value)

    total = host.team.sum(evaluate)
    return Tally({"value": float(total[-1]), "gradient": total[:-1]})


def expand(host: Host, z: Array, entries: Indices | None, smoothing: float | None) -> Tally:
    """Expand the loss at z, for the tasks below. With `entries`, also gives `curvature`."""

    def evaluate(node: Node) -> Array:
        at = node.expansion = Expansion(node.smooth, z, smoothing)
        weights = node.smooth.weights
        totals = [weights @ terms for terms in (np.abs(at.slopes), at.slopes**2, at.bends)]
        return np.concatenate((at.gradient, [at.value], totals))

    total = host.team.sum(evaluate)
    names = "value", "absolute_slopes", "squared_slopes", "total_curvature"
    tally = Tally(dict(zip(names, total[-4:].tolist(), strict=True)) | {"gradient": total[:-4]})
    return tally if entries is None else tally.merge(curvature(host, entries))


def curvature(host: Host, entries: Indices) -> Tally:
    """These columns of the Hessian."""
    return Tally({"curvature": host.team.sum(lambda node: node.expansion.columns(entries))})


def curvature_in_basis(host: Host, entries: Indices, basis: Array) -> Tally:
    """basisᵀ·Hessian·basis, from the rows, which keeps the digits that the Hessian has lost."""
    return Tally({"curvature": host.team.sum(lambda n: n.expansion.in_basis(entries, basis))})


def curvature_times(host: Host, vector: Array) -> Tally:
    total = host.team.sum(lambda node: node.expansion.times(vector))
    return Tally({"product": total[:-1], "square": float(total[-1])})


def rises(host: Host, step: Array, lengths: Array) -> Tally:
    """How far the loss lies above its tangent, at several lengths of a step."""
    return Tally({"rises": host.team.sum(lambda node: node.expansion.rises(step, lengths))})


def margins(host: Host, direction: Array) -> Tally:
    """The most that any row's margin gains, and loses, along a direction."""

    def extremes(node: Node) -> tuple[float, float]:
        smooth = node.smooth
        changes = (smooth.y * smooth.predict(direction))[smooth.weights > 0]
        return float(changes.max(initial=0)), float(-changes.min(initial=0))

    gains, losses = zip(*host.team.each(extremes), strict=True)
    return Tally(peaks={"gain": max(gains), "loss": max(losses)})


def bound(host: Host, model: Array, correction: Array, shrink: float) -> Tally:
    """The loss of `model`, and its Fenchel–Young gap to the corrected and shrunken multipliers."""
    value, gap = host.team.sum(lambda n: n.expansion.fenchel_gap(model, correction, shrink))
    return Tally({"value": float(value), "gap": float(gap)})


def verify(host: Host, model: Array, coefficients: Array, intercept: float) -> Tally:
    """The loss of the user's model as `predict` sees it, and how far that is from the solver's."""

    def evaluate(node: Node) -> Array:
        smooth, loss, kept = node.smooth, node.loss, node.smooth.weights > 0
        t = linear_predictor(node.shard.X, coefficients, intercept)[kept]
        y, weights = node.shard.y[kept], smooth.weights[kept]
        apart = t - smooth.target_mean - smooth.predict(model)[kept]
        slopes = np.abs(loss.derivative(t, y))
        drift = 0.5 * loss.curvature_bound * apart**2
        return np.asarray(np.stack((loss.value(t, y), drift, slopes, slopes * np.abs(t))) @ weights)

    names = "value", "drift", "absolute_slopes", "sensitivity"
    return Tally(dict(zip(names, host.team.sum(evaluate).tolist(), strict=True)))


def held_out_loss(host: Host, coefficients: Array, intercept: float) -> Tally:
    """By node: the summed loss of the rows that this fit left out, and their weight."""

    def score(node: Node) -> tuple[int, Array]:
        weights = node.shard.weights - node.weights
        held = weights > 0
        t = linear_predictor(node.shard.X, coefficients, intercept)
        losses = node.loss.value(t[held], node.shard.y[held])
        return node.index, np.array([weights[held] @ losses, weights.sum()])

    return Tally(each=dict(host.team.each(score)))
