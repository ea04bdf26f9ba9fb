"""From the nodes' sums to a `Problem`. Only `read_data` changes what the hosts hold."""

import math
from dataclasses import replace

import numpy as np

from dfal.driver.certificate.rounding import Rounding, Sizes
from dfal.driver.network import Network
from dfal.driver.problem import PooledData, Problem, TermSet
from dfal.driver.setup.choices import choose
from dfal.driver.setup.columns import TOO_LARGE, Columns, pool_columns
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
    (columns,) = pool_columns(network, data.schema.features, [fold])
    layout, intercept = _choose_layout(spec, data, columns), 0.0
    _refuse_one_class(spec, data, columns)
    if spec.intercept and data.choices.tuned:
        mean = float(columns.target.mean) - layout.target_mean
        asking = EvaluateIntercept([fold], layout.target_mean, 0.0)
        intercept = _first_intercept(network, asking, {loss.start(mean) for loss in data.losses})
    return _pose(spec, network, data, [fold], [columns], [layout], intercept)[0]


def pose_folds(whole: Problem, folds: list[Fold | None]) -> list[Problem]:
    """All are centred like the `whole` problem, so that one pass over the rows serves them all."""
    spec, data, centred = whole.spec, whole.data, whole.layout
    columns, layouts = pool_columns(whole.network, whole.features, folds), []
    for each in columns:
        _refuse_one_class(spec, data, each)
        layouts.append(_choose_layout(spec, data, each).centred_like(centred))
    intercept = float(whole.start[centred.intercept_entries[0]])
    return _pose(spec, whole.network, data, folds, columns, layouts, intercept)


def _pose(
    spec: Spec,
    network: Network,
    data: PooledData,
    folds: list[Fold | None],
    pooled: list[Columns],
    layouts: list[ModelLayout],
    intercept: float,
) -> list[Problem]:
    empty, problems = network.total(EvaluateIntercept(folds, layouts[0].target_mean, intercept)), []
    for k, (fold, columns, layout) in enumerate(zip(folds, pooled, layouts, strict=True)):
        weight = 1.0 if spec.reduction == "mean" else columns.weight
        objective = Objective(fold, layout, weight / columns.weight)
        loss, total = (objective.weight_factor * float(e[k]) for e in (empty.loss, empty.curvature))
        if not abs(loss) < TOO_LARGE:
            raise InputError("the target or the weights hold numbers too large to square")
        bound = weight * max(each.curvature_bound for each in data.losses)
        rounding = _rounding(data, columns, layout, bound if bound < math.inf else total)
        terms, reach = _build_terms(spec, data, columns, layout), _reach(spec, columns)
        widths = layout.join(np.where(reach > 0, reach, 1.0) / layout.units, 1.0)
        curvature = borrow_curvature(terms.all, total * widths**2, layout.alive)
        parts = columns, objective, rounding, terms, layout.join(0.0, intercept), loss, curvature
        problems.append(Problem(spec, network, data, *parts))
    return problems


def _refuse_one_class(spec: Spec, data: PooledData, columns: Columns) -> None:
    if data.losses[0].binary and spec.intercept and columns.target.constant:
        raise InputError("all rows of positive weight are in one class, so no model is best")


def _reach(spec: Spec, columns: Columns) -> Array:
    """How far each column can move the predictions, beyond what the intercept can."""
    return columns.features.spread if spec.intercept else columns.features.about(0.0)


def _choose_layout(spec: Spec, data: PooledData, columns: Columns) -> ModelLayout:
    x, centred = columns.features, spec.intercept and data.choices.tuned
    seen = _reach(spec, columns) > 0
    units = np.where(x.constant | (not spec.standardize), 1.0, x.spread)
    # The loss never sees a constant column, so the intercept must make up for its coefficient.
    mean = np.where(centred | (x.constant & spec.intercept), x.mean, 0.0)
    far = np.flatnonzero(np.abs(mean) * seen > _FAR_FROM_ZERO * x.spread)
    of_residual = centred and all(loss.of_residual for loss in data.losses)
    target_mean = float(columns.target.mean) if of_residual else 0.0
    return ModelLayout(units, mean, np.append(seen, spec.intercept), far, target_mean)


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


def _first_intercept(
    network: Network, asking: EvaluateIntercept, starts: set[float | None]
) -> float:
    """The one that all losses name, or else the best."""
    if len(starts) == 1 and (start := starts.pop()) is not None:
        return start
    from scipy.optimize import brentq

    def slope(intercept: float) -> float:
        return float(network.total(replace(asking, intercept=intercept)).slope[0])

    at_zero = network.total(asking)
    near, step = 0.0, float(-at_zero.slope[0] / at_zero.curvature[0])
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
