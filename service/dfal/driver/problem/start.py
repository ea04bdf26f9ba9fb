"""Where a fit starts: the spec's model, or the empty one, which has only intercepts."""

from dataclasses import replace

import numpy as np

from dfal.driver.network import Network
from dfal.driver.problem.columns import Columns
from dfal.driver.problem.definition import PooledData, Problem
from dfal.driver.problem.shape import INTERCEPT
from dfal.driver.problem.steepness import refuse_if_withheld
from dfal_workers.arrays import Array
from dfal_workers.data.names import some
from dfal_workers.errors import InputError
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.setup import CountClasses, EvaluateIntercept, Fold

_DOUBLINGS = 100
"""Of the first step, in search of a bracket. Beyond 10³⁰ steps there is none."""


def refuse_without_optimum(data: PooledData, columns: Columns) -> None:
    mean = float(columns.target.mean)
    constant = bool(columns.target.constant)
    faults = [loss.target.without_optimum(mean, constant) for loss in data.losses]
    if data.shape.shifts and all(faults):
        raise InputError(f"{faults[0]}, so no model is best")


def first_intercepts(
    network: Network, data: PooledData, columns: Columns, layout: ModelLayout, fold: Fold | None
) -> Array:
    shape = data.shape
    options = data.schema.options
    target = data.losses[0].target

    def weigh_strata() -> Array:
        strata = target.strata(data.schema, shape.shifts)
        return network.total(CountClasses(None, 1, strata.total if strata else 1)).weights

    # Baselines start at their best under any preset, as they are no entries of the model.
    if not (target.own_baseline or (shape.intercept and data.choices.tuned)):
        return np.zeros(shape.outputs)
    if (own := target.start(data.schema, list(network.graph.names), weigh_strata)) is not None:
        return own
    if not shape.intercept:
        return np.zeros(shape.outputs)
    starts = {loss.start(float(columns.target.mean) - layout.target_mean) for loss in data.losses}
    shifted = (options.offset or options.exposure) and not all(
        each.of_residual for each in data.losses
    )
    if len(starts) == 1 and (start := starts.pop()) is not None and not shifted:
        return np.array([start])
    asking = EvaluateIntercept([fold], layout.target_mean, np.zeros(1))
    return np.array([_best_intercept(network, data, asking)])


def stated_start(problem: Problem) -> Array | None:
    """`solver.start` as the solver's model. An intercept that it lacks goes with the means."""
    stated = problem.spec.solver.start
    if stated is None:
        return None
    shape = problem.data.shape
    layout = problem.layout
    if isinstance(stated, list):
        if len(stated) != len(shape.names):
            count = f"{len(stated)} values for {len(shape.names)} coefficients"
            raise InputError(f"solver.start has {count}: {some(shape.names)}")
        stated = dict(zip(shape.names, stated, strict=True))
    intercepts = shape.for_each_class([INTERCEPT]) if shape.intercept else []
    if unknown := sorted(stated.keys() - {*shape.names, *intercepts}):
        terms = some([*intercepts, *shape.names])
        raise InputError(f"solver.start: the model has no term {some(unknown)}; it has {terms}")
    coefficients = np.array([stated.get(name, 0.0) for name in shape.names])
    z = layout.join(coefficients * layout.units, problem.start[layout.intercept_entries])
    z *= layout.alive
    given = layout.in_user_units(z)
    for entry, name in zip(layout.intercept_entries, intercepts, strict=False):
        z[entry] += layout.alive[entry] * (stated.get(name, given[entry]) - given[entry])
    return z


def loss_with_one_intercept(problem: Problem) -> float:
    """Of the best model with no features, and the same intercept at all nodes."""
    network = problem.network
    asking = EvaluateIntercept([None], problem.layout.target_mean, np.zeros(1), shared=True)
    best = np.array([_best_intercept(network, problem.data, asking)])
    loss = network.total(replace(asking, intercepts=best)).loss[0]
    return problem.objective.weight_factor * float(loss)


def _best_intercept(network: Network, data: PooledData, asking: EvaluateIntercept) -> float:
    from scipy.optimize import brentq

    def slope(intercept: float) -> float:
        slopes = network.total(replace(asking, intercepts=np.array([intercept]))).slope
        refuse_if_withheld(network, slopes)
        return float(slopes[0])

    first_step = 1.0 if all(loss.link != "identity" for loss in data.losses) else np.inf
    at_zero = network.total(asking)
    refuse_if_withheld(network, at_zero.slope)
    near = 0.0
    step = float((-at_zero.slope / at_zero.curvature).clip(-first_step, first_step)[0])
    for far in step * 2.0 ** np.arange(_DOUBLINGS if step else 0):
        if slope(far) * step >= 0:
            return float(brentq(slope, near, far, xtol=1e-6 * abs(step), disp=False))
        near = far
    return 0.0
