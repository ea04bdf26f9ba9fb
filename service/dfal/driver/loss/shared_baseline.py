"""The requests about the loss, answered for a Cox model whose risk sets span the sites.

Each takes two sums, however many fits ask at once: the risk sets, and then the rows' slopes.
"""

import math
from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dfal.driver.loss.requests import (
    NO_ENTRIES,
    Check,
    DualPoint,
    Expand,
    Expansion,
    HessianProduct,
    Magnitudes,
    Multiply,
    Point,
    Request,
    Verification,
)
from dfal.driver.problem.definition import Problem
from dfal.driver.problem.pooled_risks import PooledRisks
from dfal.driver.problem.risk_table import RiskTable
from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol.loss import Margins
from dfal_workers.protocol.masking import GROUP
from dfal_workers.protocol.shared_baseline import (
    MeasureRiskMargins,
    RiskQuery,
    SumScoreResiduals,
)
from dfal_workers.protocol.statistics import Influence
from dfal_workers.sums.expansion import JOINT_ROUNDING

T = TypeVar("T")
_TwoSums = Generator[Any, Any, T]
"""It yields its queries for `PooledRisks.tables`, and then those for `PooledRisks.slopes`."""


class SharedBaselineLoss:
    def __init__(self, problem: Problem, risks: PooledRisks) -> None:
        self.risks = risks
        self._problem = problem
        self._slots: dict[int, Point] = {}
        """Where each run of products takes the Hessian."""

    def answer(self, number: int, request: Request) -> _TwoSums[Any]:
        if isinstance(request, Expand):
            return self._expand(request)
        return (
            self._check(request) if isinstance(request, Check) else self._multiply(number, request)
        )

    def table(
        self, z: Array, entries: Indices = NO_ENTRIES, basis: Array | None = None
    ) -> RiskTable:
        return self.risks.tables([RiskQuery(self._problem.objective, z, entries, basis)])[0]

    def influence(
        self, z: Array, entries: Indices, basis: Array | None, by_site: bool
    ) -> Influence:
        table = self.table(z) if basis is None else self.table(z, entries, basis)
        asked = SumScoreResiduals(
            self.risks.grid, table.with_hazards(), table.event_means(), by_site
        )
        sums = self.risks.network.total(asked)
        squares = None if basis is None else sums.score_squares
        return replace(sums, likelihood_constant=table.likelihood_constant(), score_squares=squares)

    def margins(self, direction: Array) -> Margins:
        """If no row of a risk set gains on the mean of its events, those gain alike, and most."""
        size = len(direction)
        table = self.table(np.zeros(size), np.arange(size), direction[:, None])
        risks, weighted_changes = table.sums.moments[1].T
        with np.errstate(all="ignore"):
            means = weighted_changes / risks
        return self.risks.network.total(MeasureRiskMargins(self.risks.grid, table.query, means))

    def _expand(self, asked: Expand) -> _TwoSums[Expansion]:
        """No sample of the rows can stand in for a risk set, so it reads them all."""
        entries = asked.entries
        has_columns = asked.thorough and asked.basis is None
        (table,) = yield [RiskQuery(self._problem.objective, asked.point.z, entries, asked.basis)]
        (slopes,) = yield [table.with_hazards(whole_products=has_columns)]
        columns = None
        if has_columns:
            columns = slopes.products.copy()
            columns[entries] = slopes.hessian  # It has more digits.
        magnitudes = Magnitudes(*slopes.magnitudes[:3]) if asked.thorough else None
        loss = table.loss if np.isfinite(slopes.gradient).all() else math.inf
        return Expansion(
            asked.point, loss, slopes.gradient, entries, slopes.hessian, 1, columns, magnitudes
        )

    def _multiply(self, slot: int, asked: Multiply) -> _TwoSums[HessianProduct]:
        if asked.point is not None:
            self._slots[slot] = asked.point
        if asked.vector is None:  # The empty model's diagonal is enough to scale a step.
            yield []
            yield []
            return HessianProduct(self._problem.curvature[asked.entries], 0.0)
        z = self._slots[slot].z
        (table,) = yield [
            RiskQuery(self._problem.objective, z, asked.entries, asked.vector[:, None])
        ]
        (slopes,) = yield [table.with_hazards(whole_products=True)]
        return HessianProduct(slopes.products[asked.entries, 0], float(slopes.hessian[0, 0]))

    def _check(self, asked: Check) -> _TwoSums[DualPoint]:
        """The gap is as in `LocalExpansion.dual_point`, for the rows of all nodes together."""
        objective = self._problem.objective
        z = asked.model if asked.origin is None else asked.origin.z
        step = asked.model - z if asked.step is None else asked.step
        at_model = RiskQuery(objective, asked.model, NO_ENTRIES)
        queries = [
            RiskQuery(objective, z, np.arange(len(z)), step[:, None], is_step=True),
            at_model,
        ]
        if asked.score_held_out:
            queries.append(replace(at_model, objective=replace(objective, fold=None)))
        if asked.verify:
            queries.append(replace(at_model, as_given=True))
        origin, model, *further = yield queries
        tables = [origin, further[-1]] if asked.verify else [origin]
        dual, *given = yield [table.with_hazards() for table in tables]

        verification = None
        if asked.verify:
            slopes, _, _, sensitivity, drift = given[0].magnitudes
            loss = further[-1].loss if math.isfinite(drift) else math.inf
            verification = Verification(loss, drift, slopes, sensitivity, {})
        held_out = self._held_out(further[0], model) if asked.score_held_out else None
        is_known = held_out is None or np.isfinite(held_out).all()
        loss = model.loss if is_known else math.inf

        # The gap against the origin, and then what moving from there to the model adds.
        absolute_slopes, _, _, sensitivity, _ = dual.magnitudes
        with np.errstate(all="ignore"):
            rise = loss - origin.loss - float(dual.gradient @ (asked.model - z))
        gap = origin.entropy_bound() + rise
        gap += JOINT_ROUNDING * (origin.loss_terms + model.loss_terms + sensitivity)
        gap = asked.shrink * gap + (1 - asked.shrink) * loss
        return DualPoint(
            loss=loss,
            gap=gap if math.isfinite(gap) else math.inf,
            shrink=asked.shrink,
            gradient=dual.gradient,
            absolute_slopes=absolute_slopes,
            halved=bool(origin.sums.moved[0]),
            verification=verification,
            held_out=held_out,
        )

    def _held_out(self, whole: RiskTable, training: RiskTable) -> Array:
        """loss(all rows) − loss(training rows), which belongs to no one node, and the weight."""
        scores = np.zeros((self.risks.network.graph.size + 1, 2))
        scores[GROUP] = whole.loss - training.loss, whole.sums.weight - training.sums.weight
        return scores / self._problem.objective.weight_factor


def answer_together(risks: PooledRisks, answering: Mapping[int, _TwoSums[Any]]) -> dict[int, Any]:
    queries = {number: next(each) for number, each in answering.items()}
    tables = _dealt(risks.tables(_joined(queries)), queries)
    queries = {number: each.send(tables[number]) for number, each in answering.items()}
    slopes = _dealt(risks.slopes(_joined(queries)), queries)
    answers = {}
    for number, each in answering.items():
        try:
            each.send(slopes[number])
        except StopIteration as end:
            answers[number] = end.value
    return answers


def _joined(queries: dict[int, list[T]]) -> list[T]:
    return [query for own in queries.values() for query in own]


def _dealt(answers: list[T], queries: dict[int, list[Any]]) -> dict[int, list[T]]:
    remaining = iter(answers)
    return {number: [next(remaining) for _ in own] for number, own in queries.items()}
