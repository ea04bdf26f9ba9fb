"""The driver's half of DFAL: the outer loop, and MS-APG's momentum."""

import math

from dfal.driver.controllers.base import MethodController, accelerate
from dfal.driver.controllers.schedules import PaperSchedule, Schedule, TunedSchedule
from dfal.driver.problem import Problem
from dfal_workers.neighbourhood import Order
from dfal_workers.tally import Tally


class Lagrangian(MethodController):
    looseness = slowness = 1.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.tuned = problem.choices.tuned
        self.schedule: Schedule = (
            TunedSchedule(problem, self.firmness())
            if self.tuned
            else PaperSchedule(problem, self.looseness, self.slowness)
        )
        least, greatest = self.graph.normalised_spectrum
        self.stride = max(1, round(0.3 * math.sqrt(greatest / least))) if self.tuned else 1
        """Rounds between two tests of the subproblem."""
        self.waiting: list[Order] = []
        self.inner_rounds, self.t = 0.0, 1.0

    def firmness(self) -> float:
        """A factor on the tuned schedule's first ρ."""
        return 1.0

    def restart(self) -> None:
        super().restart()
        self.waiting, self.inner_rounds, self.t = [], 0.0, 1.0

    def continue_path(self, factor: float) -> Tally:
        self.schedule.restart()
        return super().continue_path(factor)

    def send(self, orders: list[Order]) -> None:
        self.network.exchange([*self.waiting, *orders])
        self.waiting = []

    def end_subproblem(self, report: Tally, *how: int) -> None:
        self.waiting.append(Order("raise_prices", (self.schedule.rho, *how)))
        self.schedule.next_subproblem(report, max(self.inner_rounds, 1.0))
        self.counters.outer_iterations += 1
        self.inner_rounds, self.t = 0.0, 1.0

    def memory(self) -> dict[str, float]:
        return {"consensus_penalty": self.schedule.rho}

    def remember(self, memory: dict[str, float]) -> None:
        self.schedule.remember(memory.get("consensus_penalty", self.schedule.rho))


class Dfal(Lagrangian):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        graph = self.graph
        # Tuned, a node of low degree takes a longer step than ψ_max would allow.
        self._bound = (
            (0.0, graph.normalised_spectrum[1]) if self.tuned else (graph.spectrum()[1], 0.0)
        )
        self._momentum = 0.0

    def plan(self, budget: int) -> tuple[()]:
        rounds, orders = min(self.stride, budget), []
        for _ in range(rounds):
            momentum = self._momentum if self.t > 1 else 0.0
            orders.append(Order("update", (self.schedule.rho, momentum, *self._bound), sends=(0,)))
            self.t, self._momentum = accelerate(self.t)
        self.send(orders)
        self.count_rounds(rounds)
        self.inner_rounds += rounds
        return ()

    def observe(self, report: Tally) -> None:
        if self.schedule.solved(report, self.inner_rounds):
            self.end_subproblem(report)
        elif self.tuned and report.sums["uphill"] > 0:
            self.t = 1.0
