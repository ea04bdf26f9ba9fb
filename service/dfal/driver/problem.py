"""Set-up: pooled statistics, the solver's coordinates, and each node's local step."""

from dataclasses import dataclass

import numpy as np

from dfal.driver.choices import Choices, choose
from dfal.driver.columns import TOO_LARGE, Columns
from dfal.driver.control import ProblemLimits
from dfal.driver.network import Network
from dfal.driver.rounding import Rounding, Sizes
from dfal.driver.terms import TermBuilder, borrow_curvature, build_loss
from dfal.spec import Spec
from dfal.spec.settings import PathSpec
from dfal_workers.arrays import Array, Mask
from dfal_workers.costs.smooth import Coordinates
from dfal_workers.data import Schema, agree
from dfal_workers.errors import InputError, LimitError
from dfal_workers.functions.builtin_loss import BuiltinLoss
from dfal_workers.functions.contracts import Loss
from dfal_workers.functions.logistic import Logistic
from dfal_workers.functions.penalty_sum import PenaltySum
from dfal_workers.functions.terms import Box, Term, scaled
from dfal_workers.tasks import preparing, reading
from dfal_workers.tasks.preparing import Fold, StepPlan

_FAR_FROM_ZERO = 1e4
_DOUBLINGS = 100


@dataclass(frozen=True)
class Dataset:
    """What the driver knows of the data, once every node has read its own."""

    schema: Schema
    rows: int
    losses: list[Loss]
    choices: Choices


def read_data(spec: Spec, network: Network, limits: ProblemLimits) -> Dataset:
    schema = agree(network.total(reading.survey))
    features, nodes = len(schema.features), network.graph.size
    path = spec.path or PathSpec()
    models = nodes + (len(path.weights or range(path.count)) if spec.wants_path else 0)
    if models * features > limits.state_values:
        raise LimitError(
            f"{models} models with {features} features each are over the limit of "
            f"{limits.state_values} values of solver state"
        )
    sums = network.total(reading.build_shards, schema).sums
    network.width = features + 1
    stated = [node.loss or spec.loss for node in spec.nodes if node.has_rows] or [spec.loss]
    choices = choose(spec, nodes, sums["rows"], features, sums["entries"])
    return Dataset(schema, sums["rows"], [build_loss(loss) for loss in stated], choices)


class Problem:
    """One fit's worth of set-up. The solver's model z is x·units, then the centred intercept."""

    def __init__(self, spec: Spec, network: Network, data: Dataset, fold: Fold | None) -> None:
        self.spec, self.network, self.data, self.choices = spec, network, data, data.choices
        self.features = data.schema.features
        self.size, self.binary = len(self.features) + 1, data.losses[0].binary
        columns = Columns(network, self.features, fold)
        if self.binary and spec.intercept and columns.target.constant:
            raise InputError("all rows of positive weight are in one class, so no model is best")
        self.warnings = columns.warnings()
        self._total_weight = columns.weight
        self._find_start(*self._choose_coordinates(columns))
        self._build_terms(columns)
        self.terms = self._with_own(self._holding(self.shared_terms))
        """Those in force, which a path changes."""
        self.penalty = PenaltySum(self.size, self.terms)
        self.lipschitz_sum = self.lipschitz_max = 0.0

    def _choose_coordinates(self, columns: Columns) -> tuple[Coordinates, Array]:
        """Also gives each column's width in those coordinates."""
        spec, losses, x, y = self.spec, self.data.losses, columns.features, columns.target
        reach = x.spread if spec.intercept else x.about(0.0)
        self.alive: Mask = np.append(reach > 0, spec.intercept)
        self.units = np.where(x.constant | (not spec.standardize), 1.0, x.spread)
        centred = spec.intercept and self.choices.tuned
        # The loss never sees a constant column, so the intercept must make up for its coefficient.
        self.mean = np.where(centred | (x.constant & spec.intercept), x.mean, 0.0)
        of_residual = all(getattr(loss, "of_residual", False) for loss in losses)
        self.target_mean = float(y.mean) if centred and of_residual else 0.0
        mean, scale = self.mean * self.alive[:-1], self.alive / np.append(self.units, 1.0)
        far = np.abs(mean) > _FAR_FROM_ZERO * x.spread

        self.weight = 1.0 if spec.reduction == "mean" else columns.weight
        """Of all rows, as the objective counts them."""
        target = float(y.about(self.target_mean))
        self.rounding = Rounding(
            Sizes(np.append(x.about(0.0) / self.units, spec.intercept), float(y.about(0.0))),
            Sizes(np.append(x.about(mean * far), 1.0) * scale, target),
            Sizes(np.append(x.about(mean), 1.0) * scale, target),
            self.weight * max(loss.curvature_bound for loss in losses),
            self.data.rows,
            not all(isinstance(loss, Logistic) for loss in losses),
        )
        widths = np.append(np.where(reach > 0, reach, 1.0) / self.units, 1.0)
        return Coordinates(mean, scale, np.flatnonzero(far), self.target_mean), widths

    def _find_start(self, coordinates: Coordinates, widths: Array) -> None:
        network, self.start = self.network, np.zeros(self.size)
        factor = self.weight / self._total_weight
        sums = network.total(preparing.build_losses, coordinates, factor).sums
        own = not all(isinstance(loss, BuiltinLoss) for loss in self.data.losses)
        if own and self.spec.intercept and self.choices.tuned:
            self.start[-1] = self._best_intercept(-sums["slope"] / sums["curvature"])
            sums = network.total(preparing.at_intercept, self.start[-1]).sums
        if not abs(sums["value"]) < TOO_LARGE:
            raise InputError("the target or the weights hold numbers too large to square")
        self.start_loss = float(sums["value"])
        self.curvature: Array = sums["curvature"] * widths**2
        """About the diagonal of the pooled Hessian."""

    def _best_intercept(self, step: float) -> float:
        """For a user's own loss, whose link is unknown. `step` is a safe first one from 0."""
        from scipy.optimize import brentq

        def slope(intercept: float) -> float:
            return float(self.network.total(preparing.at_intercept, intercept).sums["slope"])

        near = 0.0
        for far in step * 2.0 ** np.arange(_DOUBLINGS if step else 0):
            if slope(far) * step >= 0:
                return float(brentq(slope, near, far, xtol=1e-6 * abs(step), disp=False))
            near = far
        return 0.0

    def _build_terms(self, columns: Columns) -> None:
        spec = self.spec
        unseen = columns.features.constant & spec.standardize
        builder = TermBuilder(self.features, self.units, unseen)
        self.shared_terms = builder.build("", spec.penalties, spec.constraints)
        self.own_terms = {
            i: builder.build(f"nodes[{node.name}].", node.penalties, node.constraints)
            for i, node in enumerate(spec.nodes)
            if node.penalties or node.constraints
        }
        terms = self._with_own(self.shared_terms)
        self._held = builder.held_at_zero(terms, self.alive)
        self.curvature = borrow_curvature(terms, self.curvature, self.alive)
        if columns.features.tiny.any():
            penalty = PenaltySum(self.size, terms)
            strength = (penalty.norm_floor() + penalty.core.ridge)[:-1]
            columns.refuse_tiny(np.where(spec.standardize, 0.0, strength))

    def _with_own(self, shared: list[Term]) -> list[Term]:
        return [*shared, *(term for terms in self.own_terms.values() for term in terms)]

    def _holding(self, shared: list[Term]) -> list[Term]:
        zeros = np.zeros(len(self._held))
        return [*shared, Box(self._held, zeros, zeros)]

    def build_steps(self) -> None:
        network, choices, nodes = self.network, self.choices, self.network.graph.size
        self.diagonal = self.curvature / nodes if choices.tuned else np.ones(self.size)
        central = choices.method == "apg"
        plan = StepPlan(
            choices.step,
            self.diagonal,
            self.start,
            choices.square,
            choices.effort,
            [] if central else self._holding(self.shared_terms),
            None if choices.tuned and choices.step == "exact" else 1 / nodes,
            self._total_weight,
        )
        own = [{i: self.own_terms.get(i, []) for i in group} for group in network.groups]
        tally = network.total_each(preparing.build_steps, [(plan, terms) for terms in own])
        self.lipschitz_sum, self.lipschitz_max = tally.sums["lipschitz"], tally.peaks["lipschitz"]
        self._share_covariance()

    def set_shared_terms(self, terms: list[Term], factor: float = 1.0) -> None:
        terms = scaled(terms, factor)
        self.terms = self._with_own(self._holding(terms))
        self.penalty = PenaltySum(self.size, self.terms)
        self.network.total(preparing.set_shared_terms, self._holding(terms))

    def refresh_curvature(self) -> None:
        """Let the nodes refit their Hessians where the iterates are now, and the metric too."""
        if self.network.total(preparing.refresh_models).sums["stale"]:
            self._share_covariance()

    def _share_covariance(self) -> None:
        if not self.choices.covariance:
            return
        hessian = self.network.total(preparing.pooled_hessian).sums["hessian"]
        diagonal = np.where(hessian.diagonal() > 0, hessian.diagonal(), self.curvature)
        # The penalties also curve the problem: about their slope over a typical coefficient.
        typical = np.sqrt(2 * max(self.start_loss, 1e-300) / self.curvature)
        bend = self.penalty.core.ridge + self.penalty.norm_floor() / typical
        extra = np.where(self.alive, np.clip(bend, 1e-9 * diagonal, diagonal), diagonal)
        metric = (hessian + np.diag(extra)) / self.network.graph.size
        self.network.total(preparing.set_metric, metric)

    def in_user_units(self, z: Array) -> tuple[Array, float]:
        coefficients = z[:-1] / self.units + 0.0
        # Its terms may cancel, and the rounding of each would stay in every prediction.
        moved = self.mean.astype(np.longdouble) @ coefficients
        return coefficients, float(self.target_mean - moved + z[-1])

    def as_penalised(self, coefficients: Array) -> Array:
        return np.append(coefficients * self.units, 0.0)
