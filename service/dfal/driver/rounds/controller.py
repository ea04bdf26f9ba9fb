"""What the loop asks of a method, and what the methods for a shared model have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfal.driver.control import NetworkState
from dfal.driver.network import Network
from dfal.driver.problem.definition import Problem
from dfal.driver.rounds.local_steps import share_covariance
from dfal_workers.arrays import Array
from dfal_workers.model.own_code import terms_with
from dfal_workers.model.terms import Term
from dfal_workers.protocol.masking import GROUP
from dfal_workers.protocol.orders import LinkQuality
from dfal_workers.protocol.rounds import ContinuePath, Locate, Position, SaveState, StartMethod
from dfal_workers.protocol.setup import Lipschitz, SetSharedTerms

_FIRST_REFRESH = 4
"""Rounds. A refit of the Hessians reads all rows, so each later one waits twice as long."""


class Controller(ABC):
    network: Network
    rounds_per_iteration = 1
    lead = 0
    """The rounds that are queued beyond the latest report."""
    residual: float | None = None
    """From that report: a norm that falls in step with the gap, if the method has one."""

    @abstractmethod
    def advance(self, budget: int) -> Callable[[], Position]:
        """Queue at most `budget` rounds and a report, and give a function that waits for it."""

    def stop(self) -> None:  # noqa: B027
        """Leave no node working."""

    def memory(self) -> dict[str, float]:
        """The parameters learnt so far. Checkpoints hold them, so keys keep their meaning."""
        return {}


class MethodController(Controller):
    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        self.problem = problem
        self.network = problem.network
        self.counters = problem.network.counters
        self.graph = problem.network.graph
        stated = problem.spec.links
        quality = LinkQuality(stated.drop, stated.bits, problem.spec.solver.seed)
        self._links = quality if stated.poor else None
        self.network.vector_bytes = quality.packet_bytes(problem.size)
        self.with_cost = problem.spec.solver.reference_objective is not None
        quadratic = all(loss.quadratic for loss in problem.data.losses)
        self._refreshes = problem.choices.exact and not quadratic
        self.age = 0
        """Rounds since the method last started."""
        self._travel_read_at = 0
        self.window = 0
        """The rounds that the latest travel covers."""
        self._refreshed_at = 0
        self._refitted = False
        """Whether some node has a new Hessian, which the metric should follow."""

    @abstractmethod
    def plan(self, budget: int) -> Locate:
        """Queue and count some rounds. Gives what to ask of the nodes afterwards."""

    def plan_lead(self, budget: int) -> None:
        """Queue rounds for the nodes to take while that report is on its way."""

    def observe(self, report: Position) -> None:
        """Steer by the report on the rounds last planned."""

    def restart(self) -> None:
        """The nodes have started afresh: forget momentum, keep what was learnt."""
        self.age = 0
        self.lead = 0
        self.residual = None
        self._travel_read_at = 0
        self._refreshed_at = 0

    def remember(self, memory: dict[str, float]) -> None:
        """The inverse of `memory`."""

    def advance(self, budget: int) -> Callable[[], Position]:
        if self._refitted:
            share_covariance(self.problem)
        first = self.counters.rounds
        question = replace(self.plan(budget), with_cost=self.with_cost)
        if self._refreshes and self.age >= max(_FIRST_REFRESH, 2 * self._refreshed_at):
            self._refreshed_at = self.age
            question = replace(question, with_refit=True)
        wait = self.network.start(question)
        reported = self.counters.rounds
        self.plan_lead(budget - (reported - first))
        self.lead = self.counters.rounds - reported

        def finish() -> Position:
            report = wait()
            self._refitted = report.refitted > 0
            self.observe(report)
            return report

        return finish

    @property
    def rounds_unread(self) -> int:
        """Since a report last asked for the travel."""
        return self.age - self._travel_read_at

    def with_travel(self, question: Locate) -> Locate:
        self.window = self.rounds_unread
        self._travel_read_at = self.age
        return replace(question, with_travel=True)

    def report_on(self, model: Array) -> Position:
        """As if every node held this model."""
        return Position(model * self.graph.size, 0.0)

    def count_rounds(self, rounds: int) -> None:
        self.age += rounds
        self.counters.rounds += rounds

    def begin(self, start: Array) -> None:
        self.network.tell(StartMethod(self.problem.choices.name, start, None, self._links))
        self.restart()

    def set_shared_terms(self, terms: list[Term]) -> None:
        self.problem = self.problem.with_shared_terms(terms)
        self.network.tell(SetSharedTerms(terms_with({}, self.problem.terms.for_nodes)))

    def continue_path(self, factor: float) -> Position:
        """Gives a report on where the nodes start from."""
        report = self.network.total(ContinuePath(factor))
        self.restart()
        return report

    def state(self) -> NetworkState:
        found = self.network.total(SaveState())
        nodes = range(self.graph.size)
        if GROUP in found.states:  # Each node will start from the mean estimate, and its own price.
            estimates, mean_prices = np.stack([found.states[GROUP] / len(nodes)] * len(nodes), 1)
            return NetworkState(estimates, -mean_prices, [found.sealed_prices[i] for i in nodes])
        estimates, prices = np.stack([found.states[node] for node in nodes], axis=1)
        return NetworkState(estimates, prices - prices.mean(axis=0), [])

    def resume(self, state: NetworkState, memory: dict[str, float]) -> None:
        self.network.tell_each(
            StartMethod(
                self.problem.choices.name,
                state.estimates[part.members],
                state.prices[group],
                self._links,
                tuple(state.sealed_prices[node] for node in group if state.sealed_prices),
            )
            for part, group in zip(self.network.parts, self.network.groups, strict=True)
        )
        self.remember(memory)
        self.restart()
