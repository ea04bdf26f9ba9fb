"""Set-up: pooled statistics, the solver's coordinates, and each node's local step."""

from dataclasses import dataclass

import numpy as np

from dfal.driver.choices import Choices, choose
from dfal.driver.control import ProblemLimits
from dfal.driver.network import Network
from dfal.driver.terms import TermBuilder, build_loss
from dfal.spec import Spec
from dfal.spec.settings import PathSpec
from dfal_workers.arrays import Array, Mask
from dfal_workers.costs.smooth import Coordinates
from dfal_workers.data import Schema, agree
from dfal_workers.errors import InputError, LimitError
from dfal_workers.functions.contracts import Loss
from dfal_workers.functions.group import Group
from dfal_workers.functions.l1 import L1
from dfal_workers.functions.linf import Linf
from dfal_workers.functions.penalty_sum import PenaltySum
from dfal_workers.functions.ridge import Ridge
from dfal_workers.functions.terms import Box, Term, Weighted, scaled
from dfal_workers.tasks import preparing, reading
from dfal_workers.tasks.preparing import Fold, StepPlan

_FAR_FROM_ZERO = 1e4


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
        self.size = len(self.features) + 1
        self._measure_columns(fold)
        self._build_terms()
        self.penalty = self._sum_of(self.shared_terms)
        self.lipschitz_sum = self.lipschitz_max = 0.0

    def _measure_columns(self, fold: Fold | None) -> None:
        spec, network = self.spec, self.network
        sums = network.total(preparing.weigh_rows, fold).sums
        weight = self._total_weight = sums["weight"]
        if not weight > 0:
            cause = (
                "no node has a row of positive weight" if fold is None else "a fold has them all"
            )
            raise InputError(f"there are no rows to fit: {cause}")
        mean = sums["columns"] / weight
        shift, squares = network.total(preparing.deviations, mean).sums["both"] / weight
        mean, variance = mean + shift, squares - shift**2
        self._check_range(variance, sums["target"])
        # What is left of a constant column is the rounding of its mean.
        self._constant: Mask = variance <= 1e-8 * shift**2 + (2e-16 * mean) ** 2
        spread = np.sqrt(np.where(self._constant, 0.0, variance))
        reach = spread if spec.intercept else np.hypot(spread, mean)
        self.alive: Mask = np.append(reach > 0, spec.intercept)
        self.units = np.where(self._constant | (not spec.standardize), 1.0, spread)
        centred = spec.intercept and self.choices.tuned
        self.mean = np.where(centred & self.alive[:-1], mean, 0.0)
        far = bool((np.abs(self.mean) > _FAR_FROM_ZERO * spread).any())
        coordinates = Coordinates(self.mean, self.alive / np.append(self.units, 1.0), far)

        self.start = np.zeros(self.size)
        if centred and not self.data.losses[0].binary:
            self.start[-1] = sums["target"] / weight
        factor = 1 / weight if spec.reduction == "mean" else 1.0
        sums = network.total(preparing.build_losses, coordinates, factor, self.start[-1]).sums
        self._check_range(variance, sums["value"])
        self.start_loss = float(sums["value"])
        widths = np.append(np.where(reach > 0, reach, 1.0) / self.units, 1.0)
        self.curvature: Array = sums["curvature"] * widths**2
        """About the diagonal of the pooled Hessian."""

    def _check_range(self, variance: Array, target: float) -> None:
        for j in np.flatnonzero(~(np.abs(variance) < 1e280))[:1]:
            raise InputError(f"column '{self.features[j]}' holds numbers too large to square")
        if not abs(target) < 1e280:
            raise InputError("the target or the weights hold numbers too large to square")

    def _build_terms(self) -> None:
        spec = self.spec
        unseen = self._constant & spec.standardize
        builder = TermBuilder(self.features, self.units, unseen)
        self.shared_terms = builder.build("", spec.penalties, spec.constraints)
        self.own_terms = {
            i: builder.build(f"nodes[{node.name}].", node.penalties, node.constraints)
            for i, node in enumerate(spec.nodes)
            if node.penalties or node.constraints
        }
        # Entries that no row can see are held at 0, unless some term has other plans for them.
        held = ~self.alive
        for term in self._with_own(self.shared_terms):
            if not isinstance(term, Weighted):
                held[term.index] = False
            elif type(term.penalty) not in (L1, Ridge, Group, Linf):
                for j in term.index[unseen[term.index] & self.alive[term.index]][:1]:
                    raise InputError(
                        f"column '{self.features[j]}' is constant, so it cannot be standardized "
                        "under this penalty; exclude it and use the intercept"
                    )
                held[term.index] &= unseen[term.index]
        self._held = np.flatnonzero(held)

    def _with_own(self, shared: list[Term]) -> list[Term]:
        return [*shared, *(term for terms in self.own_terms.values() for term in terms)]

    def _holding(self, shared: list[Term]) -> list[Term]:
        zeros = np.zeros(len(self._held))
        return [*shared, Box(self._held, zeros, zeros)]

    def _sum_of(self, shared: list[Term]) -> PenaltySum:
        return PenaltySum(self.size, self._with_own(self._holding(shared)))

    def all_terms(self) -> list[Term]:
        return self._with_own(self._holding(self.shared_terms))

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
        self.penalty = self._sum_of(terms)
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
        return coefficients, float(z[-1] - self.mean @ coefficients)
