"""The sums of a validation, once the sites hold the linear predictor."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dfal.driver.network import Network
from dfal.driver.problem.columns import pool_columns
from dfal.driver.problem.definition import PooledData
from dfal.driver.problem.pooling import pose_problem
from dfal.result.validation import RiskAtTime, RiskGroup
from dfal.spec import Spec
from dfal.studies.statistics.quality import WithheldScoresError, pooled_scores, scores_of
from dfal.studies.validate.estimates import Estimated, Metrics
from dfal.studies.validate.groups import group_edges, observed_over_expected, risk_group
from dfal.studies.validate.refits import NoOptimumError, Refit, intercept_refit, slope_refit
from dfal.studies.validate.risks import compare_risks, doubts_about
from dfal_workers.arrays import Array
from dfal_workers.data.names import some
from dfal_workers.errors import option
from dfal_workers.protocol.statistics import BeginInference, MeasureQuality
from dfal_workers.protocol.validation import (
    OutcomeSums,
    ScoreEachSite,
    SumRiskGroups,
    predicts_mean,
)

_SLOPE = "calibration_slope"
_INTERCEPT = "calibration_intercept"


@dataclass
class Assessed:
    overall: Metrics = field(default_factory=dict)
    by_site: dict[str, Metrics] = field(default_factory=dict)
    calibration: list[RiskGroup] | None = None
    risks: dict[str, RiskAtTime] | None = None
    warnings: list[str] = field(default_factory=list)


class Assessment:
    def __init__(self, spec: Spec, network: Network, data: PooledData) -> None:
        self._spec = spec
        self._network = network
        self._data = data
        self._loss = data.losses[0]
        (self._columns,) = pool_columns(network, data.shape, [None])
        self._centre = float(self._columns.features.mean[0])
        self._spread = float(self._columns.features.spread[0]) or 1.0
        self._mean_predicted: float | None = None
        self._found = Assessed()

    def carry_out(self, hazards: dict[int, Array]) -> Assessed:
        """`hazards` are the nodes' log baselines at the spec's times, if it has any."""
        self._score()
        if predicts_mean(self._loss):
            self._compare_groups()
        if self._spec.compare_sites or not self._network.masked:
            self._score_sites()
        if self._loss.likelihood and not self._loss.target.per_class:
            self._refit()
        if hazards:
            self._compare_risks(hazards)
        return self._found

    def _score(self) -> None:
        outputs = len(self._data.shape.features)
        as_they_are = np.eye(outputs), np.zeros(outputs)
        asking = MeasureQuality([as_they_are], None, float(self._columns.target.mean), {}, None)
        try:
            measured = pooled_scores(self._network, self._loss, asking, self._centre, self._spread)
        except WithheldScoresError as withheld:
            self._found.warnings.append(str(withheld))
        else:
            self._found.overall |= _without_intervals(measured.overall or {})

    def _compare_groups(self) -> None:
        edges = group_edges(self._network, self._centre, self._spread)
        sums = self._network.total(SumRiskGroups(edges)).sums
        groups = [OutcomeSums(*each) for each in sums.tolist()]
        self._found.calibration = [risk_group(self._loss, each) for each in groups if each.rows]
        total = OutcomeSums(*sums.sum(axis=0).tolist())
        self._mean_predicted = risk_group(self._loss, total).predicted
        self._found.overall |= self._ratio(total)

    def _compare_risks(self, hazards: dict[int, Array]) -> None:
        edges = group_edges(self._network, self._centre, self._spread)
        times = sorted(set(self._spec.times))
        whole = not self._data.fractional_weights
        self._found.risks = compare_risks(self._network, edges, hazards, times, whole)
        self._found.warnings += doubts_about(self._found.risks)

    def _ratio(self, sums: OutcomeSums) -> Metrics:
        """None under the identity link, where a mean may be 0 or negative."""
        if self._loss.link == "identity":
            return {}
        return {"observed_over_expected": observed_over_expected(risk_group(self._loss, sums))}

    def _score_sites(self) -> None:
        sites = self._network.total(ScoreEachSite(float(self._columns.target.mean)))
        for node, sums in sorted(sites.scores.items()):
            own = _without_intervals(scores_of(self._loss, sums))
            if node in sites.outcomes:
                own |= self._ratio(OutcomeSums(*sites.outcomes[node].tolist()))
            self._found.by_site[self._network.graph.names[node]] = own

    def _refit(self) -> None:
        names = [_SLOPE, _INTERCEPT] if self._data.shape.intercept else [_SLOPE]
        if (obstacle := self._obstacle()) is not None:
            self._leave_null(names, obstacle)
            return
        problem = pose_problem(self._spec, self._network, self._data, None)
        self._network.tell(BeginInference(problem.objective))
        self._add_refit(_SLOPE, lambda: slope_refit(problem))
        if _INTERCEPT in names:
            self._add_refit(_INTERCEPT, lambda: intercept_refit(problem, self._mean_predicted))

    def _add_refit(self, name: str, fit: Callable[[], Refit]) -> None:
        try:
            refit = fit()
        except NoOptimumError as error:
            self._leave_null([name], str(error))
            return
        self._found.overall[name] = refit.pooled()
        if not self._spec.compare_sites:
            return
        lacking = defaultdict(list)
        for site, own in refit.by_site().items():
            if isinstance(own, str):
                lacking[own].append(site)
            metrics = self._found.by_site.setdefault(site, {})
            metrics[name] = Estimated() if isinstance(own, str) else own
        self._found.warnings += [
            f"node {some(sites, 20)} has no {name.replace('_', ' ')} of its own: {reason}"
            for reason, sites in lacking.items()
        ]

    def _obstacle(self) -> str | None:
        """To any refit."""
        if self._spec.solver.share != "covariance":
            return f"a refit needs the Hessian, which {option('solver.share')} withholds"
        target = self._loss.target
        if target.own_baseline and "concordance" not in self._found.overall:
            return "no row outlasts an event in its own site and stratum"
        y = self._columns.target
        fault = target.without_optimum(float(y.mean), bool(y.constant))
        return fault and f"{fault}, so a refit has no optimum"

    def _leave_null(self, names: list[str], reason: str) -> None:
        self._found.overall |= dict.fromkeys(names, Estimated())
        missing = " or ".join(name.replace("_", " ") for name in names)
        self._found.warnings.append(f"there is no {missing}: {reason}")


def _without_intervals(scores: dict[str, float]) -> Metrics:
    return {name: Estimated(value) for name, value in scores.items()}
