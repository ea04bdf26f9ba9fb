"""From the nodes' sums to a `Problem`. Only `read_data` changes what the hosts hold."""

import math
from dataclasses import replace

import numpy as np

from dfal.driver.network import Network
from dfal.driver.problem.agreement import Agreement
from dfal.driver.problem.choices import choose
from dfal.driver.problem.columns import TOO_LARGE, Columns, pool_columns
from dfal.driver.problem.definition import PooledData, Problem, TermSet
from dfal.driver.problem.pooled_risks import PooledRisks
from dfal.driver.problem.rounding import Rounding, Sizes
from dfal.driver.problem.shape import Shape
from dfal.driver.problem.start import first_intercepts, refuse_without_optimum
from dfal.driver.problem.steepness import refuse_if_withheld
from dfal.driver.problem.terms import TermBuilder, borrow_curvature, losses_of, stated_bounds
from dfal.inputs import ProblemLimits
from dfal.spec import Spec
from dfal.spec.settings import PathSpec
from dfal_workers.arrays import Array
from dfal_workers.data.agreement.decision import classes_by_site
from dfal_workers.data.design.polynomials import find_recurrences
from dfal_workers.errors import InputError, LimitError
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import Box, Weighted
from dfal_workers.protocol.reading import Encode, SumPolynomials
from dfal_workers.protocol.setup import EvaluateIntercept, Fold, InterceptTerms, Objective

_FAR_FROM_ZERO = 1e4
"""In spreads. Centring such a column after squaring it would lose half of the digits."""


def read_data(
    spec: Spec, network: Network, agreement: Agreement, limits: ProblemLimits
) -> PooledData:
    survey = agreement.survey
    names = network.graph.names
    losses = losses_of(spec)
    schema, shape = agreement.for_model(spec)
    counts = sorted(survey.site_rows.items())
    features = len(shape.features) * shape.outputs
    nodes = network.graph.size
    path = spec.path or PathSpec()
    models = nodes + (len(path.weights or range(path.count)) if spec.wants_path else 0)
    if spec.links.poor:  # Both ends of an edge keep what each has heard of the other.
        models += 4 * len(network.graph.edges)
    if models * features > limits.state_values:
        raise LimitError(
            f"{models} models with {features} features each are over the limit of "
            f"{limits.state_values} values of solver state"
        )
    if len(shape.features) > limits.features:
        raise LimitError(
            f"{len(shape.features)} features are more than the limit of {limits.features}"
        )
    recurrences = find_recurrences(
        schema.degrees, lambda known: network.total(SumPolynomials(known)).sums
    )
    schema = replace(schema, recurrences=recurrences)
    sizes = network.total(Encode(replace(schema, warnings=[]), bool(shape.sites)))
    choices = choose(spec, nodes, sizes.rows, shape.size, sizes.entries * shape.outputs)
    is_shared = spec.baseline == "shared"
    varying = None if is_shared else sizes.varying
    return PooledData(
        schema,
        sizes.rows,
        losses,
        choices,
        shape,
        site_rows={names[node]: rows for node, rows in counts},
        site_flow={names[node]: flow for node, flow in sorted(survey.site_flow.items())},
        site_classes=classes_by_site(survey, schema),
        absorbed=np.zeros(features, dtype=bool) if varying is None else ~varying,
        receding=[names[node] for node in sorted(sizes.receding)],
        fractional_weights=sizes.fractional_weights,
        events=sizes.events,
        pooled_risks=PooledRisks.find(network, schema) if is_shared else None,
    )


def pose_problem(spec: Spec, network: Network, data: PooledData, fold: Fold | None) -> Problem:
    (columns,) = pool_columns(network, data.shape, [fold])
    layout = _choose_layout(spec, data, columns)
    refuse_without_optimum(data, columns)
    intercepts = first_intercepts(network, data, columns, layout, fold)
    return _pose(spec, network, data, [fold], [columns], [layout], intercepts)[0]


def pose_folds(whole: Problem, folds: list[Fold | None]) -> list[Problem]:
    """All are centred like the `whole` problem, so that one pass over the rows serves them all."""
    spec = whole.spec
    data = whole.data
    centred = whole.layout
    columns = pool_columns(whole.network, data.shape, folds)
    layouts = []
    for each in columns:
        refuse_without_optimum(data, each)
        layouts.append(_choose_layout(spec, data, each).centred_like(centred))
    intercepts = whole.start[centred.intercept_entries]
    return _pose(spec, whole.network, data, folds, columns, layouts, intercepts)


def _pose(
    spec: Spec,
    network: Network,
    data: PooledData,
    folds: list[Fold | None],
    pooled: list[Columns],
    layouts: list[ModelLayout],
    intercepts: Array,
) -> list[Problem]:
    empty = _at_empty_model(network, data, folds, layouts[0], intercepts)
    refuse_if_withheld(network, empty.loss)
    problems = []
    for k, (fold, columns, layout) in enumerate(zip(folds, pooled, layouts, strict=True)):
        weight = 1.0 if spec.reduction == "mean" else columns.weight
        objective = Objective(fold, layout, weight / columns.weight)
        loss, total = (objective.weight_factor * float(e[k]) for e in (empty.loss, empty.curvature))
        if not abs(loss) < TOO_LARGE:
            raise InputError("the target or the weights hold numbers too large to square")
        bound = weight * max(each.curvature_bound for each in data.losses)
        rounding = _rounding(data, columns, layout, bound if bound < math.inf else total, weight)
        terms = _build_terms(spec, data, columns, layout)
        reach = _reach(data.shape, columns)
        widths = layout.join(np.where(reach > 0, reach, 1.0) / layout.units, 1.0)
        curvature = borrow_curvature(terms.all, total * widths**2, layout.alive)
        parts = columns, objective, rounding, terms, layout.join(0.0, intercepts), loss, curvature
        problems.append(Problem(spec, network, data, *parts))
    return problems


def _at_empty_model(
    network: Network,
    data: PooledData,
    folds: list[Fold | None],
    layout: ModelLayout,
    intercepts: Array,
) -> InterceptTerms:
    if data.pooled_risks is None:
        return network.total(EvaluateIntercept(folds, layout.target_mean, intercepts))
    tables = data.pooled_risks.of_empty_models([Objective(fold, layout, 1.0) for fold in folds])
    # At any model, the rows' cumulative hazards add up to the events' weight.
    curvatures = np.array([table.event_weights.sum() for table in tables])
    return InterceptTerms(np.array([table.loss for table in tables]), 0 * curvatures, curvatures)


def _reach(shape: Shape, columns: Columns) -> Array:
    """How far each column can move the predictions, beyond what the intercept can."""
    return columns.features.spread if shape.shifts else columns.features.about(0.0)


def _choose_layout(spec: Spec, data: PooledData, columns: Columns) -> ModelLayout:
    x = columns.features
    shape = data.shape
    seen = _reach(shape, columns) > 0
    centred = shape.shifts and data.choices.tuned
    units = np.where(x.constant | (not spec.standardize), 1.0, x.spread)
    # The loss never sees a constant column, so the intercept must make up for its coefficient.
    mean = np.where(centred | (x.constant & shape.shifts), x.mean, 0.0)
    far = np.flatnonzero(np.abs(mean) * seen > _FAR_FROM_ZERO * x.spread)
    of_residual = centred and all(loss.of_residual for loss in data.losses)
    target_mean = float(columns.target.mean) if of_residual else 0.0
    alive = np.append(seen, [shape.intercept] * shape.outputs)
    bounds = stated_bounds(spec, shape) if spec.standardize else None
    layout = ModelLayout(units, mean, alive, far, target_mean, bounds)
    if (data.absorbed & seen).any():
        return _without_absorbed(spec, data, columns, layout)
    if not shape.classes:
        return layout
    # Adding to all classes alike changes nothing, so the first is held at 0 wherever no term acts.
    alive = layout.alive.copy()
    alive[: len(shape.features)] = alive[layout.intercept_entries[0]] = False
    for term in _build_terms(spec, data, columns, layout).all:
        if not isinstance(term, Weighted) or term.weight > 0:
            alive[term.index] = layout.alive[term.index]
    return replace(layout, alive=alive)


def _without_absorbed(
    spec: Spec, data: PooledData, columns: Columns, layout: ModelLayout
) -> ModelLayout:
    """Their coefficients stay 0. If a term moves one, the nodes must see it, to make up for it."""
    unseen = replace(layout, alive=layout.alive & np.append(~data.absorbed, True))
    alive = layout.alive.copy()
    alive[_build_terms(spec, data, columns, unseen).held.index] = False
    return replace(layout, alive=alive)


def _rounding(
    data: PooledData, columns: Columns, layout: ModelLayout, bound: float, weight: float
) -> Rounding:
    x = columns.features
    y = columns.target
    far = layout.far_from_zero
    target = float(y.about(layout.target_mean))
    centred_early = np.zeros(len(x.mean))
    centred_early[far] = layout.centre[far]
    given = float(y.about(0.0))
    if all(loss.link != "identity" for loss in data.losses):
        target = given = 1.0  # Predictions are then logarithms.
    return Rounding(
        given=Sizes(layout.join(x.about(0.0) / layout.units, 1.0), given),
        stored=Sizes(layout.join(x.about(centred_early), 1.0) * layout.scale, target),
        centred=Sizes(layout.join(x.about(layout.centre), 1.0) * layout.scale, target),
        curvature_bound=bound,
        rows=data.rows,
        can_fit_exactly=not all(loss.of_margin for loss in data.losses),
        kinked_weight=weight * any(loss.linear_beyond == 0 for loss in data.losses),
    )


def _build_terms(spec: Spec, data: PooledData, columns: Columns, layout: ModelLayout) -> TermSet:
    unseen = columns.features.constant & spec.standardize
    builder = TermBuilder(data.shape, layout.units, unseen)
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
