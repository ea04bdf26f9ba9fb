"""The driver's half of the methods that take one gradient a round."""

from collections.abc import Callable
from dataclasses import replace

from dfal.driver.control import NetworkState
from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.problem.definition import Problem
from dfal.driver.rounds.controller import MethodController
from dfal_workers.arrays import Array
from dfal_workers.errors import InputError
from dfal_workers.model.momentum import accelerate
from dfal_workers.protocol.orders import Absorb, Announce, SetStep, Update
from dfal_workers.protocol.rounds import Locate, Position
from dfal_workers.protocol.setup import Lipschitz

_SHORTEST_BLOCK = 10
"""Rounds between reports. A report costs a sum, which is much beside these methods' rounds."""
_LONGEST_BLOCK = 50
"""A long fit needs reports less often, but a longer block would delay checks and cancelling."""
_NIDS_STEP = 1.9
"""Over the largest L_i. NIDS converges below 2, on any graph."""
_PG_EXTRA_STEP = 0.99
"""Over the largest L_i. With the mixing matrix I − Ω/ψ_max, PG-EXTRA converges below 1."""


class _FixedStep(MethodController):
    step_factor = 1.0

    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        super().__init__(problem, lipschitz)
        self.mixing = 1 / self.graph.spectrum()[1]
        self.step = problem.spec.solver.step or self.safe_step(lipschitz)

    def safe_step(self, lipschitz: Lipschitz) -> float:
        return self.step_factor / (lipschitz.largest or 1.0)

    def memory(self) -> dict[str, float]:
        return {"step": self.step}

    def block(self, budget: int) -> int:
        rounds = min(max(_SHORTEST_BLOCK, self.age // _LONGEST_BLOCK), _LONGEST_BLOCK, budget)
        self.count_rounds(rounds)
        return rounds


class Nids(_FixedStep):
    step_factor = _NIDS_STEP

    def plan(self, budget: int) -> Locate:
        step = SetStep(self.step, self.mixing)
        iteration = [Update(sends=(1,)), Absorb()]
        # Only the consensus check needs the neighbours' x.
        self.network.exchange([step, *iteration * self.block(budget), Announce(sends=(0,))])
        return Locate()


class PgExtra(_FixedStep):
    step_factor = _PG_EXTRA_STEP

    def plan(self, budget: int) -> Locate:
        step = SetStep(self.step, self.mixing)
        self.network.exchange([step, *[Update(sends=(0,))] * self.block(budget)])
        return Locate()


class OwnMethod(_FixedStep):
    def plan(self, budget: int) -> Locate:
        method = self.problem.spec.solver.method
        assert not isinstance(method, str)
        iteration = [Update(sends=tuple(range(1, 1 + method.vectors))), Absorb()]
        rounds = iteration * self.block(budget)
        # Only the consensus check needs the neighbours' models.
        self.network.exchange([SetStep(self.step, self.mixing), *rounds, Announce(sends=(0,))])
        return Locate()

    def memory(self) -> dict[str, float]:
        """Its steps are its own."""
        return {}


class Apg(_FixedStep):
    """FISTA, centralised: the model lives at the driver, and a round is one sum of gradients.

    x ← the prox of G, in the metric LM, at y − (LM)⁻¹∇f(y), with L = Σ L_i
    y = x + momentum·(x − x_before)
    """

    def __init__(self, problem: Problem, lipschitz: Lipschitz) -> None:
        super().__init__(problem, lipschitz)
        if not problem.penalty.has_cheap_prox():
            raise InputError(
                "method 'apg' needs the prox of all penalties and constraints summed, and this sum "
                "has no cheap one; 'dfal' and 'auto' take any sum"
            )
        self._loss = PooledLoss(problem)
        self._metric = problem.diagonal / self.step
        self._x = self._before_path = problem.start

    def safe_step(self, lipschitz: Lipschitz) -> float:
        return 1 / (lipschitz.total or 1.0)

    def restart(self) -> None:
        super().restart()
        self._y = self._x
        self._t = 1.0

    def plan(self, budget: int) -> Locate:
        for _ in range(self.block(budget)):
            gradient = self._loss.tangent(self._y).gradient
            x = self.problem.penalty.prox(self._y - gradient / self._metric, self._metric)
            uphill = (self._metric * (self._y - x)) @ (x - self._x) > 0
            restart = uphill and self.problem.choices.tuned
            self._t, momentum = accelerate(1.0 if restart else self._t)
            self._y = x + momentum * (x - self._x)
            self._x = x
        return Locate()

    def advance(self, budget: int) -> Callable[[], Position]:
        self.plan(budget)
        report = self.report_on(self._x)
        if self.with_cost:
            loss = self._loss.tangent(self._x).loss
            report = replace(report, cost=loss + self.problem.penalty.value(self._x))
        return lambda: report

    def begin(self, start: Array) -> None:
        """Without a start in the spec, it goes on from its last model, which is as good a one."""
        if self.problem.spec.solver.start is not None:
            self._x = start
        self.restart()

    def continue_path(self, factor: float) -> Position:
        solution = self._x
        self._x = solution + factor * (solution - self._before_path)
        self._before_path = solution
        self.restart()
        return self.report_on(self._x)

    def state(self) -> NetworkState:
        return NetworkState.agreed_on(self._x, self.graph.size)

    def resume(self, state: NetworkState, memory: dict[str, float]) -> None:
        self._x = state.estimates.mean(axis=0)
        self.restart()
