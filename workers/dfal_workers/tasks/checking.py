"""The nodes' part of the certificate, and of scoring a model."""

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.host import Host
from dfal_workers.node import Node
from dfal_workers.tally import Tally


def gradient(host: Host, z: Array, opens_check: bool = False) -> Tally:
    """The summed loss and its gradient. Rounds may ask for these between a check's two halves."""

    def evaluate(node: Node) -> Array:
        value, slope, predictions = node.smooth.evaluate(z)
        if opens_check:
            node.checked = predictions
        return np.append(slope, value)

    total = host.team.sum(evaluate)
    return Tally({"value": float(total[-1]), "gradient": total[:-1]})


def curvature(host: Host, entries: Indices) -> Tally:
    """These columns of the Hessian at the point being checked, to correct the multipliers."""

    def columns(node: Node) -> Array:
        smooth = node.smooth
        bends = smooth.weights * node.loss.curvature(node.checked, smooth.y)
        if len(entries) > 1 and (smooth.dense or 2 * len(entries) > smooth.size):
            return smooth.gram(bends, entries)
        out = np.empty((smooth.size, len(entries)))
        for k in range(len(entries)):
            out[:, k] = smooth.pull_back(bends * _along(node, entries[k : k + 1], np.ones(1)))
        return out

    return Tally({"curvature": host.team.sum(columns)})


def gradient_and_curvature(host: Host, z: Array, entries: Indices) -> Tally:
    return gradient(host, z, True).merge(curvature(host, entries))


def bound(host: Host, model: Array, entries: Indices, correction: Array, shrink: float) -> Tally:
    """The loss of `model`, and the conjugate at the corrected and shrunken multipliers."""

    def evaluate(node: Node) -> Array:
        smooth, t = node.smooth, node.checked
        slopes = node.loss.derivative(t, smooth.y)
        if len(entries):
            slopes = slopes - node.loss.curvature(t, smooth.y) * _along(node, entries, correction)
        conjugates = node.loss.conjugate(shrink * slopes, smooth.y)
        if conjugates is None:
            conjugates = np.full(smooth.count, np.inf)
        terms = smooth.weights * np.where(smooth.weights > 0, conjugates, 0.0)
        return np.array([smooth.value(model), terms.sum(), np.abs(terms).sum()])

    value, conjugate, magnitude = host.team.sum(evaluate)
    return Tally({"value": float(value), "conjugate": conjugate, "magnitude": magnitude})


def held_out_loss(host: Host, model: Array) -> Tally:
    """By node: the summed loss of the rows that this fit left out, and their weight."""

    def score(node: Node) -> tuple[int, Array]:
        smooth, weights = node.smooth, node.shard.weights - node.weights
        losses = node.loss.value(smooth.predict(model), smooth.y)
        return node.index, np.array([weights @ losses, weights.sum()])

    return Tally(each=dict(host.team.each(score)))


def _along(node: Node, entries: Indices, values: Array) -> Array:
    """The change of the predictions when these entries of the model change."""
    smooth = node.smooth
    if len(entries) == 1 and entries[0] == smooth.size - 1:
        return np.full(smooth.count, smooth.scale[-1] * values[0])
    change = np.zeros(smooth.size)
    change[entries] = values
    return smooth.predict(change)
