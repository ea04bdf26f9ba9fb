"""The driver's half of DFAL: the outer loop, and MS-APG's momentum."""

import math
from abc import abstractmethod
from dataclasses import replace

from dfal.driver.problem.definition import Problem
from dfal.driver.rounds.balancing import LEAST_WINDOW
from dfal.driver.rounds.controller import MethodController
from dfal.driver.rounds.subproblems import PaperSchedule, TunedSchedule
from dfal_workers.model.momentum import accelerate
from dfal_workers.protocol.orders import AcceleratedUpdate, Order, RaisePrices
from dfal_workers.protocol.rounds import Locate, Position, Subproblem, Travel
from dfal_workers.protocol.setup import Lipschitz

_RELAXATION = 1.8
"""Of tuned DFAL's price step. Without momentum, any factor below 2 converges."""
_CARRIED_T = 1.35
"""Successive subproblems are alike, so a momentum of 0.18 carries over. Twice that can diverge."""
_TEST_SHARE = 0.3
"""Of the graph's mixing time. A test costs a sum, and a late one wastes rounds."""
_SHORTEST_BLOCK = 10
"""Rounds between two reports. Over fewer, ρ would follow mostly oscillation."""
_BLOCK_SHARE = 0.2
"""Of the rounds so far. Once ρ has settled, a report only tells when to check."""
_LONGEST_BLOCK = 40
"""A longer one saves little, and delays cancelling."""
_LONGEST_SILENCE = 1.0
"""Seconds of the nodes' stated delays. Progress, checkpoints and cancelling wait for a report."""


class Lagrangian(MethodController):
    """The outer loop: inner rounds on a subproblem, then the step of the prices.

    The paper tests each subproblem until it is solved, and the nodes wait for every test. Tuned,
    the driver orders subproblems of a set length ahead, and steers by reports that come in while
    the nodes work on.
    """

    xi_factor = 1.0
    """On the paper's first tolerance ξ₁."""
    accelerated = True
    """Whether the inner method's error falls with the square of the rounds."""
    relaxation = 1.0
    carried_t = 1.0

    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        super().__init__(problem, lipschitz)
        self.tuned = problem.choices.tuned
        self.schedule: TunedSchedule | PaperSchedule
        if self.tuned:
            drop = problem.spec.links.drop
            damping = self.price_damping(drop / (1 - drop))
            self.schedule = TunedSchedule(problem, self.rho_factor(), self.first_length(), damping)
        else:
            self.schedule = PaperSchedule(problem, lipschitz, self.xi_factor, self.accelerated)
        self.orders_ahead = self.tuned
        self.stride = max(1, round(_TEST_SHARE * self.graph.mixing_time)) if self.tuned else 1
        """Rounds between two tests, where the subproblems are tested."""
        delay = max((node.delay for node in problem.spec.nodes), default=0.0)
        self._most_at_once = _LONGEST_BLOCK
        if delay * _LONGEST_BLOCK > _LONGEST_SILENCE:
            self._most_at_once = math.ceil(_LONGEST_SILENCE / delay)

    def rho_factor(self) -> float:
        """A factor on the tuned schedule's first ρ."""
        return 1.0

    def first_length(self) -> int:
        """Of the subproblems that are ordered ahead, in rounds."""
        return 1

    def price_damping(self, age: float) -> float:
        """Prices overshoot if lost messages leave the values so many rounds old, on average."""
        return 1 + 2 * age

    @abstractmethod
    def inner_orders(self, rounds: int) -> list[Order]:
        """For so many more rounds on the present subproblem. Counts them."""

    def question(self) -> Locate:
        return Locate()

    def restart(self) -> None:
        super().restart()
        self.waiting: list[Order] = []
        """Orders that go out with the next rounds."""
        self.rho = self.schedule.rho
        """Of the present subproblem."""
        self.inner_rounds = 0.0
        self.t = 1.0
        self.schedule.forget_progress()

    def continue_path(self, factor: float) -> Position:
        self.schedule.restart()
        return super().continue_path(factor)

    def plan(self, budget: int) -> Locate:
        if not self.orders_ahead:
            self.send(self.inner_orders(min(self.stride, budget)))
            return replace(self.question(), with_test=True)
        block = self._block()
        at_once = min(block, self._most_at_once)
        self._order_ahead(min(at_once - self.lead, budget))
        # To steer by, a report must cover a step of the prices, and a check may have cut it short.
        window = self.rounds_unread
        frequent = at_once < block or self.problem.spec.solver.check_every is not None
        if window < (block if frequent else LEAST_WINDOW) or window <= self.inner_rounds:
            return self.question()
        return self.with_travel(self.question())

    def plan_lead(self, budget: int) -> None:
        """A report climbs one level of the tree in each round, and the driver takes one more."""
        if self.orders_ahead:
            room = min(self._block(), self._most_at_once, budget) - 1
            self._order_ahead(min(self.graph.depth + 1, room))

    def _block(self) -> int:
        wanted = max(_SHORTEST_BLOCK, _BLOCK_SHARE * self.age, self.graph.mixing_time)
        return round(min(wanted, _LONGEST_BLOCK))

    def _order_ahead(self, rounds: int) -> None:
        assert isinstance(self.schedule, TunedSchedule)
        for _ in range(rounds):
            if round(self.inner_rounds) >= self.schedule.length:
                self.end_subproblem()
            self.waiting += self.inner_orders(1)
        if self.waiting:
            self.send([])

    def send(self, orders: list[Order]) -> None:
        self.network.exchange([*self.waiting, *orders])
        self.waiting = []

    def observe(self, report: Position) -> None:
        self.residual = None
        match report.steering, self.schedule:
            case Travel() as travel, TunedSchedule() as schedule:
                self.residual = schedule.follow(travel, self.rho, self.window)
            case Subproblem() as subproblem, _:
                self.test(subproblem)

    def test(self, report: Subproblem) -> None:
        if self.schedule.solved(report, self.inner_rounds):
            self.schedule.next_subproblem(report, max(self.inner_rounds, 1.0))
            self.end_subproblem()

    def end_subproblem(self, channel: int = 0) -> None:
        step = self.relaxation * self.rho / self.schedule.price_damping
        self.waiting.append(RaisePrices(step, channel))
        self.rho = self.schedule.rho
        self.counters.outer_iterations += 1
        self.inner_rounds = 0.0
        self.t = min(self.t, self.carried_t)

    def memory(self) -> dict[str, float]:
        return {"consensus_penalty": self.schedule.rho}

    def remember(self, memory: dict[str, float]) -> None:
        self.schedule.remember(memory.get("consensus_penalty", self.schedule.rho))
        self.rho = self.schedule.rho


class Dfal(Lagrangian):
    """MS-APG's step has σ_i = ρ·(flat + per_degree·d_i), a diagonal bound on ρΩ."""

    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        super().__init__(problem, lipschitz)
        self._momentum = 0.0
        if self.tuned:
            # A node of low degree takes a longer step than ψ_max would allow.
            self._flat = 0.0
            self._per_degree = self.graph.normalised_spectrum[1]
            self.relaxation = _RELAXATION
            self.carried_t = _CARRIED_T
        else:
            self._flat = self.graph.spectrum()[1]
            self._per_degree = 0.0

    def price_damping(self, age: float) -> float:
        """The nodes themselves take less of the step on an edge that has lost a message."""
        return 1 + age**2

    def inner_orders(self, rounds: int) -> list[Order]:
        orders: list[Order] = []
        for _ in range(rounds):
            momentum = self._momentum if self.t > 1 else 0.0
            orders.append(
                AcceleratedUpdate(self.rho, momentum, self._flat, self._per_degree, sends=(0,))
            )
            self.t, self._momentum = accelerate(self.t)
        self.count_rounds(rounds)
        self.inner_rounds += rounds
        return orders
