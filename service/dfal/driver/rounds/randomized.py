"""The driver's half of the asynchronous forms of DFAL."""

import itertools
import math
import time
from collections.abc import Sequence

import numpy as np

from dfal.driver.problem.definition import Problem
from dfal.driver.rounds.lagrangian import Lagrangian
from dfal_workers.arrays import Array
from dfal_workers.protocol import orders
from dfal_workers.protocol.rounds import Locate, Position, SetFreeRun, Subproblem
from dfal_workers.protocol.setup import Lipschitz

_XI_FACTOR = 15.0
"""On DFAL's ξ₁. Without it, these methods spend far too long on the first subproblems."""
_SUBPROBLEMS_EXPECTED = 32
"""They share `failure_probability`. After so many, the paper's λ has shrunk over 10⁹ times."""
_SIMULATED_UPDATE_SECONDS = 1e-3
"""What an update is taken to cost, to which a node's `delay` adds."""
_POLL_SECONDS = 1e-3
"""Between reports of free-running nodes, so that reporting leaves them time to work."""
_LARGEST_RHO_FACTOR = 3.0
"""However slow one node is. A larger ρ makes every node's steps shorter."""
_REST_SHARE = 0.25
"""Of the target. It is below 1, so that once every node rests, the subproblem is solved."""
_FREE_RELAXATION = 1.5
"""Of tuned price steps on free clocks. It is below DFAL's, as some steps see older values."""
_RUN_NUMBERS = itertools.count()


def _update_seconds(problem: Problem) -> Array:
    delays = [node.delay for node in problem.spec.nodes] or [0.0] * problem.network.graph.size
    return np.array([_SIMULATED_UPDATE_SECONDS + delay for delay in delays])


class _Randomized(Lagrangian):
    """For these methods, a round is as many updates as there are nodes."""

    xi_factor = _XI_FACTOR

    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        super().__init__(problem, lipschitz)
        self.random = np.random.default_rng(problem.spec.solver.seed)
        starts, neighbours, _ = self.graph.adjacency
        self._neighbours = np.split(neighbours, starts[1:-1])

    def waves(self, nodes: Sequence[int]) -> list[list[int]]:
        """Positions in the schedule, grouped so that each group can work at the same time.

        An update comes after every earlier one of its own or a neighbour's, which gives the
        result of taking them one by one.
        """
        waves: list[list[int]] = []
        free_from = np.zeros(self.graph.size, dtype=int)
        for position, node in enumerate(nodes):
            wave = free_from[node]
            near = self._neighbours[node]
            free_from[node] = wave + 1
            free_from[near] = np.maximum(free_from[near], wave + 1)
            if wave == len(waves):
                waves.append([])
            waves[wave].append(position)
        return waves

    def count_updates(self, updates: int) -> None:
        size = self.graph.size
        before = self.counters.updates
        self.counters.updates += updates
        self.count_rounds(self.counters.updates // size - before // size)
        self.inner_rounds += updates / size


class Afal(_Randomized):
    """Each update draws a node, and advances the schedule: t ← (1 + √(1 + 4N²t²))/2N."""

    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        super().__init__(problem, lipschitz)
        chance = problem.spec.solver.failure_probability
        # One attempt fails at most half the time, and the subproblems share the chance.
        self._attempts = math.ceil(math.log2(_SUBPROBLEMS_EXPECTED / chance)) if chance else 1
        # Chance leaves nodes out of a short run, and a test would only find that out.
        self.stride += 1
        # Only a sum can tell which attempt was best.
        self.orders_ahead &= self._attempts == 1

    def restart(self) -> None:
        super().restart()
        self._extrapolation = 0.0
        """The iterate is z + extrapolation·u."""
        self._attempt = 0
        self._best: Subproblem | None = None

    def inner_orders(self, rounds: int) -> list[orders.Order]:
        size = self.graph.size
        nodes = self.random.integers(size, size=rounds * size).tolist()
        times = []
        for _ in nodes:
            times.append(self.t)
            self.t = (1 + math.sqrt(1 + (2 * size * self.t) ** 2)) / (2 * size)
        self._extrapolation = 1 / (size * times[-1]) ** 2
        updates: list[orders.Order] = []
        for wave in self.waves(nodes):
            acting = tuple(nodes[k] for k in wave)
            ts = [times[k] for k in wave]
            updates.append(orders.CoordinateUpdate(self.rho, size, ts, sends=(0, 1), nodes=acting))
        self.count_updates(len(nodes))
        return updates

    def question(self) -> Locate:
        return Locate(
            with_value=self._attempts > 1, rho=self.rho, extrapolation=self._extrapolation
        )

    def test(self, report: Subproblem) -> None:
        if not self.schedule.solved(report, self.inner_rounds):
            return
        if self._best is None or report.value < self._best.value:
            self._best = report
        self._attempt += 1
        self.waiting.append(orders.EndAttempt(self._best is report, self._extrapolation))
        if self._attempt < self._attempts:
            self.inner_rounds = 0.0
            self.t = 1.0
        else:
            self.schedule.next_subproblem(self._best, max(self.inner_rounds, 1.0))
            super().end_subproblem()
            self._attempt = 0
            self._best = None

    def end_subproblem(self, channel: int = 0) -> None:
        self.waiting.append(orders.EndAttempt(True, self._extrapolation))
        super().end_subproblem()


class Rbcd(_Randomized):
    """The nodes' clocks are drawn from the seed, at the rates that their delays give."""

    accelerated = False

    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        self._seconds = _update_seconds(problem)
        self._chances = 1 / self._seconds / (1 / self._seconds).sum()
        super().__init__(problem, lipschitz)

    def rho_factor(self) -> float:
        """Fast nodes can afford a larger ρ in the slow one's time, and that saves subproblems."""
        slowness = self._seconds.max() / np.median(self._seconds)
        return min(math.sqrt(slowness), _LARGEST_RHO_FACTOR)

    def first_length(self) -> int:
        """The slowest node is expected to take one step in it."""
        return round(1 / (self.graph.size * float(self._chances.min())))

    def inner_orders(self, rounds: int) -> list[orders.Order]:
        count = rounds * self.graph.size
        nodes = self.random.choice(self.graph.size, count, p=self._chances).tolist()
        waves = [tuple(nodes[k] for k in wave) for wave in self.waves(nodes)]
        self.count_updates(count)
        updates = [orders.Update(sends=(0,), nodes=wave) for wave in waves]
        return [orders.SetPenalty(self.rho), *updates]

    def test(self, report: Subproblem) -> None:
        if not report.waiting:
            super().test(report)


class FreeRbcd(Rbcd):
    """On Ray the nodes run on their own clocks, and the driver only orders the prices' steps.

    Tuned, a round lasts until a node and its neighbours have each taken a step. Under the paper's
    test, the driver polls.
    """

    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        super().__init__(problem, lipschitz)
        self._running = False
        if self.tuned:
            self.relaxation = _FREE_RELAXATION

    def rho_factor(self) -> float:
        """Only the slow node's neighbours step on while it works."""
        return math.sqrt(super().rho_factor())

    def first_length(self) -> int:
        return 1

    def restart(self) -> None:
        super().restart()
        self._quiet = math.inf

    def plan(self, budget: int) -> Locate:
        if not self._running:
            self.send([self._penalty()])
            self.network.tell(SetFreeRun(next(_RUN_NUMBERS)))
            self._running = True
        if self.orders_ahead:
            return super().plan(budget)
        self.send([self._penalty()])
        time.sleep(_POLL_SECONDS)
        return Locate(with_test=True)

    def inner_orders(self, rounds: int) -> list[orders.Order]:
        self.count_rounds(rounds)
        self.inner_rounds += rounds
        # The mail only says that the steps are taken. On channel 0 it could overwrite newer posts.
        return [self._penalty(), *[orders.AwaitSteps(sends=(1,))] * rounds]

    def _penalty(self) -> orders.SetPenalty:
        if not self.orders_ahead:
            return orders.SetPenalty(self.rho, self._quiet)
        # Neighbours may each take just one step, at the same time. That needs MS-APG's σ_i.
        return orders.SetPenalty(self.rho, per_degree=self.graph.normalised_spectrum[1])

    def observe(self, report: Position) -> None:
        messages = report.updates * 2 * len(self.graph.edges) // self.graph.size
        self.network.count(messages, self.network.vector_bytes)
        if self.orders_ahead:
            self.counters.updates += report.updates
        else:
            self.count_updates(report.updates)
        super().observe(report)

    def test(self, report: Subproblem) -> None:
        if not report.waiting:
            self._quiet = _REST_SHARE * self.schedule.target(report)
        super().test(report)

    def end_subproblem(self, channel: int = 1) -> None:
        # Both ends of an edge must price the same values, so those get a channel.
        self.waiting.append(orders.CloseSubproblem(sends=(channel,)))
        super().end_subproblem(channel)

    def stop(self) -> None:
        if self._running:
            self.network.tell(SetFreeRun(None))
            self._running = False
