"""From the nodes' sums to a `Problem`. Only `read_data` changes what the hosts hold."""

import math
from dataclasses import replace

import numpy as np

from dfal.driver.certificate.rounding import Rounding, Sizes
from dfal.driver.network import Network
from dfal.driver.problem import PooledData, Problem, TermSet
from dfal.driver.setup.choices import choose
from dfal.driver.setup.columns import TOO_LARGE, Columns
from dfal.driver.setup.terms import TermBuilder, borrow_curvature, losses_of
from dfal.inputs import ProblemLimits
from dfal.spec import Spec
from dfal.spec.settings import PathSpec
from dfal_workers.arrays import Array
from dfal_workers.data import agree
from dfal_workers.errors import InputError, LimitError
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import Box
from dfal_workers.protocol.reading import Describe, Encode
from dfal_workers.protocol.setup import EvaluateIntercept, Fold, Objective

_FAR_FROM_ZERO = 1e4
_DOUBLINGS = 100


def read_data(spec: Spec, network: Network, limits: ProblemLimits) -> PooledData:
    schema = agree(network.total(Describe()))
    features, nodes = len(schema.features), network.graph.size
    path = spec.path or PathSpec()
    models = nodes + (len(path.weights or range(path.count)) if spec.wants_path else 0)
    if models * features > limits.state_values:
        raise LimitError(
            f"{models} models with {features} features each are over the limit of "
            f"{limits.state_values} values of solver state"
        )
    sizes = network.total(Encode(replace(schema, warnings=[])))
    network.width = ModelLayout.plain(features, spec.intercept).size
    choices = choose(spec, nodes, sizes.rows, network.width, sizes.entries)
    return PooledData(schema, sizes.rows, losses_of(spec), choices)


def pose_problem(spec: Spec, network: Network, data: PooledData, fold: Fold | None) -> Problem:
    columns = Columns(network, data.schema.features, fold)
    if data.losses[0].binary and spec.intercept and columns.target.constant:
        raise InputError("all rows of positive weight are in one class, so no model is best")
    layout, widths = _choose_layout(spec, data, columns)
    weight = 1.0 if spec.reduction == "mean" else columns.weight
    objective, intercept = Objective(fold, layout, weight / columns.weight), 0.0
    if spec.intercept and data.choices.tuned:
        mean = float(columns.target.mean) - layout.target_mean
        intercept = _first_intercept(network, objective, {loss.start(mean) for loss in data.losses})
    empty = network.total(EvaluateIntercept(objective, intercept))
    if not abs(empty.loss) < TOO_LARGE:
        raise InputError("the target or the weights hold numbers too large to square")
    bound = weight * max(loss.curvature_bound for loss in data.losses)
    rounding = _rounding(data, columns, layout, bound if bound < math.inf else empty.curvature)
    terms = _build_terms(spec, data, columns, layout)
    curvature = borrow_curvature(terms.all, empty.curvature * widths**2, layout.alive)
    start = layout.join(0.0, intercept)
    return Problem(
        spec, network, data, columns, objective, rounding, terms, start, empty.loss, curvature
    )


def _choose_layout(spec: Spec, data: PooledData, columns: Columns) -> tuple[ModelLayout, Array]:
    """Also gives each entry's width in it."""
    x, centred = columns.features, spec.intercept and data.choices.tuned
    reach = x.spread if spec.intercept else x.about(0.0)
    units = np.where(x.constant | (not spec.standardize), 1.0, x.spread)
    # The loss never sees a constant column, so the intercept must make up for its coefficient.
    mean = np.where(centred | (x.constant & spec.intercept), x.mean, 0.0)
    far = np.flatnonzero(np.abs(mean) * (reach > 0) > _FAR_FROM_ZERO * x.spread)
    of_residual = centred and all(loss.of_residual for loss in data.losses)
    target_mean = float(columns.target.mean) if of_residual else 0.0
    layout = ModelLayout(units, mean, np.append(reach > 0, spec.intercept), far, target_mean)
    return layout, layout.join(np.where(reach > 0, reach, 1.0) / units, 1.0)


def _rounding(data: PooledData, columns: Columns, layout: ModelLayout, bound: float) -> Rounding:
    x, y, far = columns.features, columns.target, layout.far_from_zero
    target, centred_early = float(y.about(layout.target_mean)), np.zeros(len(x.mean))
    centred_early[far] = layout.centre[far]
    return Rounding(
        given=Sizes(layout.join(x.about(0.0) / layout.units, 1.0), float(y.about(0.0))),
        stored=Sizes(layout.join(x.about(centred_early), 1.0) * layout.scale, target),
        centred=Sizes(layout.join(x.about(layout.centre), 1.0) * layout.scale, target),
        curvature_bound=bound,
        rows=data.rows,
        can_fit_exactly=not all(loss.of_margin for loss in data.losses),
    )


def _first_intercept(network: Network, objective: Objective, starts: set[float | None]) -> float:
    """The one that all losses name, or else the best."""
    if len(starts) == 1 and (start := starts.pop()) is not None:
        return start
    from scipy.optimize import brentq

    def slope(intercept: float) -> float:
        return network.total(EvaluateIntercept(objective, intercept)).slope

    at_zero = network.total(EvaluateIntercept(objective, 0.0))
    near, step = 0.0, -at_zero.slope / at_zero.curvature
    for far in step * 2.0 ** np.arange(_DOUBLINGS if step else 0):
        if slope(far) * step >= 0:
            return float(brentq(slope, near, far, xtol=1e-6 * abs(step), disp=False))
        near = far
    return 0.0


def _build_terms(spec: Spec, data: PooledData, columns: Columns, layout: ModelLayout) -> TermSet:
    unseen = columns.features.constant & spec.standardize
    builder = TermBuilder(data.schema.features, layout.units, unseen)
    shared = builder.build("", spec.penalties, spec.constraints)
    own = {
        i: builder.build(f"nodes[{node.name}].", node.penalties, node.constraints)
        for i, node in enumerate(spec.nodes)
        if node.penalties or node.constraints
    }
    terms = [*shared, *(term for each in own.values() for term in each)]
    held = Box.at_zero(builder.held_at_zero(terms, layout.alive))
    if columns.features.tiny.any():
        penalty = PenaltySum(layout.size, terms)
        strength = layout.coefficients(penalty.norm_floor() + penalty.core.ridge)
        columns.refuse_tiny(np.where(spec.standardize, 0.0, strength))
    return TermSet(shared, shared, own, held)
