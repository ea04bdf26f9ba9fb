"""The augmented-Lagrangian outer loop: when a subproblem is solved, and the next ρ = 1/λ."""

import math

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.problem.definition import Problem
from dfal.driver.rounds.balancing import LARGEST_RATIO, LEAST_WINDOW, balancer_for
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import scaled
from dfal_workers.protocol.rounds import Subproblem, Travel
from dfal_workers.protocol.setup import Lipschitz

_SHRINK = 0.5
"""The paper's c, which it does not state. This value reproduces its table of results."""
_SMALL_SLOPE = 0.01
"""Of the first gradient's length over N. It also stands in for a τ of 0."""
_RESIDUAL_RATIO = 2.0
"""To the consensus residual. Solving a subproblem far beyond its prices' error is wasted work."""
_LONGEST_SUBPROBLEM = 4.0
"""Mixing times. It keeps the prices moving where rough local steps hold the residual up."""
_WINDOW = 2.0
"""Mixing times between changes of ρ, so that the whole graph has responded to the last one."""
_PRICE_WEIGHT = 1.3
"""It favours a larger ρ, as one that is too small costs more rounds than one that is too large."""
_RELAPSE = 3.0
"""Times the least residual so far. A smaller rise can come from oscillation, or a change of ρ."""


def _norm_floor(problem: Problem) -> float:
    """The paper's τ: the least over nodes, each of which has an equal share of the shared terms."""
    terms = problem.terms
    nodes = problem.network.graph.size
    shared = scaled(terms.for_nodes, 1 / nodes)
    of_nodes = [shared + own for own in terms.own.values()]
    if len(terms.own) < nodes:
        of_nodes.append(shared)
    floors = (PenaltySum(problem.size, each).norm_floor() for each in of_nodes)
    return min(float(floor[problem.layout.alive].min(initial=np.inf)) for floor in floors)


class PaperSchedule:
    """λ shrinks by c, and the tolerances ξ and α by c², from the first values in the appendix.

        λ₁ = ψ_max/max L_i      ξ₁ = λ₁·max(τ, ‖∇f(0)‖/100N)/2      α₁ = (λ₁τ)²/4N

    The appendix has τ alone in ξ₁, but the gradient grows with the data and τ does not. The paper's
    subproblem is λ times ours. It ends when every node's subgradient is below ξ/√N, or after
    ℓ_max = B_x·√(2·Σ(λL_i + ψ_max)/α) rounds, which guarantee an error below α.
    """

    price_damping = 1.0

    def __init__(
        self, problem: Problem, lipschitz: Lipschitz, xi_factor: float, accelerated: bool
    ) -> None:
        """An inner method that is not `accelerated` gets ℓ_max² rounds."""
        graph = problem.network.graph
        self._lipschitz = lipschitz
        self._nodes = graph.size
        self._accelerated = accelerated
        self._psi = graph.spectrum()[1]
        self._degree = float(graph.degrees.max())
        solver = problem.spec.solver
        self._first_rho = solver.rho or (lipschitz.largest or 1.0) / self._psi
        self._shrink = solver.shrink or _SHRINK
        self.rho = self._first_rho
        gradient = PooledLoss(problem).tangent(problem.start).gradient
        small_slope = _SMALL_SLOPE * float(np.linalg.norm(gradient)) / graph.size
        tau = _norm_floor(problem)
        if not 0 < tau < math.inf:
            tau = small_slope or 1.0
        self._first_xi = xi_factor * max(tau, small_slope) / (2 * self.rho)
        self._first_alpha = (tau / self.rho) ** 2 / (4 * graph.size)
        # B_x, since τ‖x‖ ≤ penalty(x) ≤ F(0) at the optimum.
        self._radius = math.sqrt(graph.size) * problem.start_loss / tau

    def _squared_threshold(self) -> float:
        xi = self._first_xi * (self._first_rho / self.rho) ** 2
        return (self.rho * xi) ** 2 / self._nodes

    def target(self, report: Subproblem) -> float:
        """A squared residual per degree that is small enough at every node."""
        return self._squared_threshold() / self._degree

    def solved(self, report: Subproblem, rounds: float) -> bool:
        alpha = self._first_alpha * (self._first_rho / self.rho) ** 2
        constants = self._lipschitz.total / self.rho + self._nodes * self._psi
        limit = self._radius * math.sqrt(2 * constants / alpha)
        long_enough = (rounds if self._accelerated else math.sqrt(rounds)) >= limit
        return report.largest_residual <= self._squared_threshold() or bool(long_enough)

    def next_subproblem(self, report: Subproblem, rounds: float) -> None:
        self.rho = min(self.rho / self._shrink, LARGEST_RATIO * self._first_rho)

    def restart(self) -> None:
        self.rho = self._first_rho

    def forget_progress(self) -> None:
        """It keeps none."""

    def remember(self, rho: float) -> None:
        self.rho = rho


class TunedSchedule:
    """ρ follows the residuals, and a subproblem need only be as accurate as the consensus is.

    The first ρ is 1/(√(μ_min·μ_max)·mean d_i), from the normalised Laplacian's spectrum. A
    subproblem that is tested ends when Σ‖subgradient_i‖²/d_i ≤ ratio²·Σ‖ρ(Ωx)_i‖²_M/d_i.
    """

    def __init__(
        self, problem: Problem, rho_factor: float, length: int, price_damping: float
    ) -> None:
        graph = problem.network.graph
        self._first_length = length
        self.length = length
        """Of a subproblem that is ordered ahead, in rounds."""
        self.price_damping = price_damping
        self._least_residual = math.inf
        least, greatest = graph.normalised_spectrum
        self._nodes = graph.size
        self._mixing_time = graph.mixing_time
        degree = float(graph.degrees.mean())
        first_rho = rho_factor / (math.sqrt(least * greatest) * degree)
        self._balancer = balancer_for(problem, first_rho)
        self._spread = self._moved = self._rounds = 0.0

    @property
    def rho(self) -> float:
        return self._balancer.penalty

    def follow(self, travel: Travel, rho: float, rounds: int) -> float:
        """Steer by some rounds that were ordered ahead. Gives their residual."""
        residual = travel.residual(rho, rounds)
        self._balancer.update(_PRICE_WEIGHT * travel.primal / self.price_damping**2, travel.dual)
        if residual > _RELAPSE * self._least_residual:
            # The prices run ahead of the iterates, so the subproblems must be solved better.
            longest = self._first_length * math.ceil(_LONGEST_SUBPROBLEM * self._mixing_time)
            self.length = min(2 * self.length, longest)
            self._least_residual = residual
        self._least_residual = min(self._least_residual, residual or math.inf)
        return residual

    def forget_progress(self) -> None:
        self.length = self._first_length
        self._least_residual = math.inf

    def target(self, report: Subproblem) -> float:
        return float(_RESIDUAL_RATIO**2 * self.rho**2 * report.disagreement / self._nodes)

    def solved(self, report: Subproblem, rounds: float) -> bool:
        accurate = report.residual <= self._nodes * self.target(report)
        return bool(accurate or rounds >= _LONGEST_SUBPROBLEM * self._mixing_time)

    def next_subproblem(self, report: Subproblem, rounds: float) -> None:
        self._spread += report.spread
        self._moved += report.moved / rounds
        self._rounds += rounds
        if self._rounds >= max(LEAST_WINDOW, _WINDOW * self._mixing_time):
            self._balancer.update(self._spread, self._moved)
            self._spread = self._moved = self._rounds = 0.0

    def restart(self) -> None:
        self._balancer.restart()
        self._spread = self._moved = self._rounds = 0.0

    def remember(self, rho: float) -> None:
        self._balancer.penalty = rho
