"""The empty model, which has only intercepts, and targets for which even that has no optimum."""

from dataclasses import replace

import numpy as np

from dfal.driver.network import Network
from dfal.driver.problem import PooledData
from dfal.driver.setup.columns import Columns
from dfal_workers.arrays import Array
from dfal_workers.data.names import some
from dfal_workers.errors import InputError
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.setup import CountClasses, EvaluateIntercept, Fold

_DOUBLINGS = 100


def refuse_without_optimum(data: PooledData, columns: Columns) -> None:
    loss, target = data.losses[0], columns.target
    if loss.binary and data.shape.intercept and target.constant:
        raise InputError("all rows of positive weight are in one class, so no model is best")
    counts = all(each.domain != "any" and not each.timed for each in data.losses)
    if counts and data.shape.intercept and target.mean == 0:
        raise InputError("the target is 0 in all rows of a fit or fold, so no model is best")


def first_intercepts(
    network: Network, data: PooledData, columns: Columns, layout: ModelLayout, fold: Fold | None
) -> Array:
    shape, options = data.shape, data.schema.options
    if shape.stratified and not network.total(CountClasses(None, 1, 2)).weights[1]:
        nodes = some(network.graph.names)
        raise InputError(
            f"column '{options.event}' has no event at node {nodes}, so there is nothing to fit"
        )
    if not (shape.intercept and data.choices.tuned):
        return np.zeros(shape.outputs)
    if shape.classes:
        weights = network.total(CountClasses(None, 1, shape.outputs)).weights
        return np.asarray(np.log(weights / weights[0]))
    starts = {loss.start(float(columns.target.mean) - layout.target_mean) for loss in data.losses}
    shifted = (options.offset or options.exposure) and not all(
        each.of_residual for each in data.losses
    )
    if len(starts) == 1 and (start := starts.pop()) is not None and not shifted:
        return np.array([start])
    asking = EvaluateIntercept([fold], layout.target_mean, np.zeros(1))
    logarithmic = all(loss.link != "identity" for loss in data.losses)
    return np.array([_best_intercept(network, asking, 1.0 if logarithmic else np.inf)])


def _best_intercept(network: Network, asking: EvaluateIntercept, first_step: float) -> float:
    from scipy.optimize import brentq

    def slope(intercept: float) -> float:
        return float(network.total(replace(asking, intercepts=np.array([intercept]))).slope[0])

    at_zero = network.total(asking)
    near, step = 0.0, float((-at_zero.slope / at_zero.curvature).clip(-first_step, first_step)[0])
    for far in step * 2.0 ** np.arange(_DOUBLINGS if step else 0):
        if slope(far) * step >= 0:
            return float(brentq(slope, near, far, xtol=1e-6 * abs(step), disp=False))
        near = far
    return 0.0
