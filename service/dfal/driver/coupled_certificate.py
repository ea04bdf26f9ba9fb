"""The duality gap, and the proof of infeasibility, when each node owns its variables."""

import math
from collections.abc import Callable

import numpy as np

from dfal.driver.check import Check, counts_as_zero
from dfal.driver.controllers.coupled import CoupledDfal
from dfal_workers.arrays import Array
from dfal_workers.tally import Tally
from dfal_workers.tasks import coupling

_STUCK = 1e-7


class CoupledCertificate:
    def __init__(self, controller: CoupledDfal, tolerance: float, start_loss: float) -> None:
        self._controller, self._network = controller, controller.network
        self._tolerance, self._start_loss = tolerance, start_loss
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

        allowed, residual = max(self._tolerance * objective, 1e-300), sums["image"] - offset
        if counts_as_zero(objective, self._tolerance, self._start_loss):
            gap, distance = objective, 0.0
        elif self._lower_bound >= 0:
            gap = max(objective - self._lower_bound, 0.0)
            distance = abs(objective - self._lower_bound) / allowed
        else:
            estimate = math.sqrt(sums["residual"] * sums["size"]) + abs(multiplier @ residual)
            unmoved = sums["size"] == 0 and sums["residual"] > 0
            gap, distance = None, math.inf if unmoved else estimate / allowed

        miss = controller.polar(residual)
        scale = max(float((sums["reach"] + np.abs(offset)).max()), 1e-300)
        relative = max(float(np.abs(miss).max()) / scale, tally.peaks["relative"])
        unmet = relative / max(0.1 * self._tolerance, 1e-13)
        violation = max(float(np.abs(miss / controller.scales).max()), tally.peaks["violation"])
        model = np.concatenate([tally.each[node] for node in range(network.graph.size)])
        infeasible = unmet > 1 and self._stuck(miss)
        return Check(model, objective, gap, max(distance, unmet), violation, infeasible)

    def _stuck(self, miss: Array) -> bool:
        """Whether the models are already as near to the cone as their own constraints allow."""
        slack = self._network.total(coupling.ask, "slack", miss).sums["slack"]
        return bool(slack < _STUCK**2 * (miss @ miss))
