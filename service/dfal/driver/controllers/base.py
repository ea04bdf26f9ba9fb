"""What the loop asks of a method, and what the methods for a shared model have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from dfal.driver.network import Network
from dfal.driver.problem import Problem
from dfal_workers.arrays import Array
from dfal_workers.functions.squared import Squared
from dfal_workers.tally import Tally
from dfal_workers.tasks import running


def accelerate(t: float) -> tuple[float, float]:
    """Nesterov's next t, and the momentum that goes with it."""
    following = (1 + math.sqrt(1 + 4 * t * t)) / 2
    return following, (t - 1) / following


class Controller(ABC):
    network: Network
    rounds_per_iteration = 1

    @abstractmethod
    def advance(self, budget: int) -> Callable[[], Tally]:
        """Queue at most `budget` rounds and a report, and give a function that waits for it."""

    def stop(self) -> None:  # noqa: B027
        """Leave no node working."""

    def memory(self) -> dict[str, float]:
        """The parameters learnt so far. Checkpoints hold them, so keys keep their meaning."""
        return {}


class MethodController(Controller):
    def __init__(self, problem: Problem) -> None:
        self.problem, self.network = problem, problem.network
        self.counters, self.graph = problem.network.counters, problem.network.graph
        self.method = problem.choices.method
        self.with_cost = problem.spec.solver.reference_objective is not None
        self._units = np.append(1 / problem.units, 0.0) / math.sqrt(max(problem.size - 1, 1))
        curved = any(not isinstance(loss, Squared) for loss in problem.data.losses)
        self._refreshes = curved and problem.choices.step == "exact"
        self.age = self._refreshed_at = 0
        """Rounds since the method last started."""

    @abstractmethod
    def plan(self, budget: int) -> tuple[Any, ...]:
        """Queue and count some rounds. Gives the arguments for the nodes' `measure`."""

    def observe(self, report: Tally) -> None:
        """Steer by the report on the rounds last planned."""

    def restart(self) -> None:
        """The nodes have started afresh: forget momentum, keep what was learnt."""
        self.age = self._refreshed_at = 0

    def remember(self, memory: dict[str, float]) -> None:
        """The inverse of `memory`."""

    def advance(self, budget: int) -> Callable[[], Tally]:
        if self._refreshes and self.age >= max(4, 2 * self._refreshed_at):
            self._refreshed_at = self.age
            self.problem.refresh_curvature()
        args = self.plan(budget)
        wait = self.network.start(running.report, self._units, self.with_cost, args)

        def finish() -> Tally:
            report = wait()
            self.observe(report)
            return report

        return finish

    def report_on(self, model: Array) -> Tally:
        """As if every node held this model."""
        return Tally({"estimates": model * self.graph.size}, {"violation": 0.0})

    def count_rounds(self, rounds: int) -> None:
        self.age += rounds
        self.counters.rounds += rounds

    def begin(self) -> None:
        self.network.total(running.start, self.method, self.problem.start, None)
        self.restart()

    def continue_path(self, factor: float) -> Tally:
        """Gives a report on where the nodes start from."""
        report = self.network.total(running.continue_path, self.method, factor, self._units)
        self.restart()
        return report

    def state(self) -> tuple[Array, Array]:
        """Each node's estimate and price."""
        each = self.network.total(running.state).each
        both = np.stack([each[node] for node in range(self.graph.size)], axis=1)
        return both[0], both[1]

    def resume(self, estimates: Array, prices: Array, memory: dict[str, float]) -> None:
        views = [part.members for part in self.network.parts]
        own = zip(views, self.network.groups, strict=True)
        args = [(self.method, estimates[view], prices[group]) for view, group in own]
        self.network.total_each(running.start, args)
        self.remember(memory)
        self.restart()
