"""The driver's half of the ADMM methods."""

import math
from abc import abstractmethod

from dfal.driver.problem.definition import Problem
from dfal.driver.rounds.balancing import LEAST_WINDOW, balancer_for
from dfal.driver.rounds.controller import MethodController
from dfal_workers.protocol.orders import Absorb, SetPenalty, Update
from dfal_workers.protocol.rounds import Locate, Position, Travel
from dfal_workers.protocol.setup import Lipschitz

_PRIMAL_WEIGHT = 1.44
"""It favours a larger ρ, as one that is too small costs more rounds than one that is too large."""
_CROSSING = 1.5
"""Over the root of the spectral gap: about the iterations in which a change crosses the graph."""
_LONGEST_BLOCK = 25
"""Iterations. A longer block saves little on reports, and delays checks and cancelling."""
_WINDOW_GROWTH = 1.12
"""Of the rounds so far. Each change of ρ costs the nodes a new inverse, and disturbs the rounds."""


class _Admm(MethodController):
    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        super().__init__(problem, lipschitz)
        self._sums_are_dear = problem.spec.links.bits is not None
        """Sums carry whole models. Beside rounds of few bits, each report must earn its bytes."""
        # Without scaling, the penalty has to start in the units of the loss's curvature.
        unit = float((problem.curvature / problem.diagonal).mean()) / self.graph.size
        self.balancer = balancer_for(problem, unit * self.first_penalty())

    @abstractmethod
    def first_penalty(self) -> float:
        """The best one if every node's Hessian were the metric."""

    def block(self) -> int:
        """Iterations between reports. A long fit needs them less often."""
        crossing = _CROSSING / math.sqrt(self.graph.normalised_spectrum[0])
        wanted = max(LEAST_WINDOW, crossing, self.age / _LONGEST_BLOCK)
        if self._sums_are_dear:
            wanted = max(wanted, self._rounds_until_travel())
        return round(min(wanted, _LONGEST_BLOCK))

    def time_to_adapt(self) -> Locate:
        return self.with_travel(Locate()) if self._rounds_until_travel() <= 0 else Locate()

    def _rounds_until_travel(self) -> int:
        """Ever more, so that the slowest trend stands out from the oscillation."""
        read_at = self.age - self.rounds_unread
        return math.ceil(max(_WINDOW_GROWTH * read_at, read_at + LEAST_WINDOW)) - self.age

    def observe(self, report: Position) -> None:
        self.residual = None
        travel = report.steering
        if not isinstance(travel, Travel):
            return
        if self._sums_are_dear:
            self.residual = travel.residual(self.balancer.penalty, self.window)
        self.balancer.update(_PRIMAL_WEIGHT * travel.primal, travel.dual)

    def restart(self) -> None:
        super().restart()
        self.balancer.restart()

    def memory(self) -> dict[str, float]:
        return {"consensus_penalty": self.balancer.penalty}

    def remember(self, memory: dict[str, float]) -> None:
        self.balancer.penalty = memory.get("consensus_penalty", self.balancer.penalty)


class EdgeAdmm(_Admm):
    def first_penalty(self) -> float:
        """1/(√(μ·(2 − μ))·mean d_i), for the spectral gap μ up to 1."""
        gap = min(self.graph.normalised_spectrum[0], 1.0)
        return 1 / (math.sqrt(gap * (2 - gap)) * float(self.graph.degrees.mean()))

    def plan(self, budget: int) -> Locate:
        rounds = min(self.block(), budget)
        iteration = [Update(sends=(0,)), Absorb()]
        self.network.exchange([SetPenalty(self.balancer.penalty), *iteration * rounds])
        self.count_rounds(rounds)
        self.counters.outer_iterations += rounds
        return self.time_to_adapt()


class BroadcastAdmm(_Admm):
    """An iteration is two rounds, as it takes two exchanges."""

    rounds_per_iteration = 2
    iteration = Absorb(sends=(1,)), Update(sends=(0,))

    def first_penalty(self) -> float:
        """(mean d_i + 1)/(ψ_min·ψ_max), where ψ_min is the least eigenvalue above 0."""
        least, greatest = self.graph.spectrum()
        return float(self.graph.degrees.mean() + 1) / (least * greatest)

    def plan(self, budget: int) -> Locate:
        iterations = min(self.block(), budget // 2)
        self.network.exchange([SetPenalty(self.balancer.penalty), *self.iteration * iterations])
        self.count_rounds(2 * iterations)
        self.counters.outer_iterations += iterations
        return self.time_to_adapt()


class SplitAdmm(BroadcastAdmm):
    iteration = Absorb(sends=(2, 3)), Update(sends=(0, 1))
