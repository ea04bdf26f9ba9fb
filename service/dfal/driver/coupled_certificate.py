"""The duality gap, and the proof of infeasibility, when each node owns its variables."""

import math
from collections.abc import Callable

import numpy as np

from dfal.driver import explanations
from dfal.driver.check import Check
from dfal.driver.controllers.coupled import CoupledDfal
from dfal.result import Status
from dfal_workers.arrays import EPSILON, Array
from dfal_workers.tally import Tally
from dfal_workers.tasks import coupling

_STUCK = 1e-7
_PREDICTION_ERROR = 1024 * EPSILON
"""Relative. The rounds solve for a step, which magnifies the rounding of the sums behind it."""
_SEPARATED = 1e-12
"""Of the empty model's loss. A classifier gets below it only by growing without end."""


class CoupledCertificate:
    def __init__(
        self,
        controller: CoupledDfal,
        tolerance: float,
        features: list[list[str]],
        classifier_loss: float,
    ) -> None:
        """`classifier_loss` is the empty model's, or 0 unless the loss is a classifier's."""
        self._controller, self._network = controller, controller.network
        self._tolerance, self._features = tolerance, features
        self._separated = _SEPARATED * classifier_loss
        self._lower_bound = -math.inf
        self._attempts = 0

    def start(self, report: Tally, final: bool = False) -> Callable[[], Check]:
        check = self._judge()
        return lambda: check

    def _judge(self) -> Check:
        controller, network = self._controller, self._network
        multiplier, offset = controller.multiplier, controller.offset
        self._attempts += 1
        tally = network.total(coupling.ask, "propose", multiplier, controller.sigma, self._attempts)
        sums, objective = tally.sums, tally.sums["objective"]
        if not sums["rigid"]:
            shrink = -tally.peaks["shrink"]
            conjugate = network.total(coupling.ask, "conjugate", shrink).sums["conjugate"]
            if math.isfinite(conjugate):
                dual = -shrink * float(multiplier @ offset) - conjugate
                self._lower_bound = max(self._lower_bound, dual - 1e-14 * abs(conjugate), 0.0)

        floor, residual = 0.5 * _PREDICTION_ERROR**2 * sums["squared_sizes"], sums["image"] - offset
        allowed, obstacle = max(self._tolerance * objective + floor, 1e-300), None
        if objective <= allowed:
            gap, distance = objective, 0.0
        elif self._lower_bound >= 0:
            gap = max(objective - self._lower_bound, 0.0)
            distance = abs(objective - self._lower_bound) / allowed
        else:
            estimate = math.sqrt(sums["residual"] * sums["size"]) + abs(multiplier @ residual)
            if estimate <= allowed:
                decrement, obstacle = self._decrement()
                estimate = max(estimate, 2 * decrement)
            unmoved = sums["size"] == 0 and sums["residual"] > 0
            gap, distance = None, math.inf if unmoved else estimate / allowed

        miss = controller.polar(residual)
        scale = max(float((sums["reach"] + np.abs(offset)).max()), 1e-300)
        relative = max(float(np.abs(miss).max()) / scale, tally.peaks["relative"])
        unmet = relative / max(0.1 * self._tolerance, 1e-13)
        violation = max(float(np.abs(miss / controller.scales).max()), tally.peaks["violation"])
        model = np.concatenate([tally.each[node] for node in range(network.graph.size)])
        ending: Status | None = "infeasible" if unmet > 1 and self._stuck(miss) else None
        if sums["rigid"] and unmet <= 1 and objective < self._separated:
            ending, gap, obstacle = "no_optimum", None, explanations.SEPARATED
        distance = max(distance, unmet)
        return Check(model, objective, gap, distance, violation, obstacle=obstacle, ending=ending)

    def _decrement(self) -> tuple[float, str | None]:
        tally, obstacle = self._network.total(coupling.ask, "decrement"), None
        for node, weakest in tally.each.items():
            if reason := explanations.nearly_collinear(self._features[node], *weakest):
                obstacle = f"node '{self._network.graph.names[node]}': {reason}"
        return tally.sums["decrement"], obstacle

    def _stuck(self, miss: Array) -> bool:
        """Whether the models are already as near to the cone as their own constraints allow."""
        slack = self._network.total(coupling.ask, "slack", miss).sums["slack"]
        return bool(slack < _STUCK**2 * (miss @ miss))
