"""Each node's own fit of the pooled model's columns, by Newton's method, all side by side."""

from typing import NamedTuple

import numpy as np

from dfal.driver.loss.requests import Asking, Expand, Expansion, Point
from dfal.driver.newton.loop import NewtonStep, StepSolver, StoppingTest, minimise
from dfal.driver.problem.definition import Problem
from dfal.studies.statistics.side_by_side import side_by_side
from dfal.studies.statistics.table import Covariance
from dfal_workers.arrays import Array
from dfal_workers.protocol.site_fits import ExpandOwnLoss, OwnExpansion

_MOST_SUMS = 26
"""A fit takes about five, and under separation three times as many."""
_STRIDE = 6.0
"""Under separation a step only shrinks the loss that is left by e, so several are taken at once."""
_SETTLED = 1e-6
"""Of a row's mean loss. The step that gains no more is still taken, which squares the error."""
_FLAT = 1e-10
"""Of the largest curvature at the empty model. Directions with less change no prediction."""
_ROUNDING = 1e-13
"""Of the largest curvature, or of the pooled one, which is 1. Rounding can feign this much."""

TOO_FEW_ROWS = "it has too few rows"
_TOO_STEEP = "its own fit is too steep for its policy"
_NOT_CONVERGED = "its own fit has not converged"


class SiteFit(NamedTuple):
    """Directions and matrices are in the basis `root` of the pooled fit."""

    z: Array
    at: OwnExpansion
    flat: Array
    """The directions that change none of the node's predictions."""
    seen: Array
    """The others."""
    floor: float
    """The least curvature that is no rounding."""
    earlier_hessian: Array
    """One step before z."""


def inverse_root(hessian: Array, directions: Array, floor: float) -> tuple[Array, Array]:
    """B with B·Bᵀ = H⁻¹ along these directions, and those with a curvature under `floor`."""
    values, vectors = np.linalg.eigh(directions.T @ hessian @ directions)
    vectors = directions @ vectors
    curved = values > floor
    return vectors[:, curved] / np.sqrt(values[curved]), vectors[:, ~curved]


class SiteFits:
    def __init__(self, problem: Problem, pooled: Covariance, row_loss: float) -> None:
        """`row_loss` is the mean at the pooled fit."""
        self._problem = problem
        self._root = pooled.root
        self._row_loss = row_loss
        self._robust = pooled.kind != "model"
        self._entries = np.flatnonzero(problem.layout.alive)
        self._withholding: set[int] = set()

    def fit(self, nodes: list[int]) -> dict[int, SiteFit | str]:
        """Each node's fit, or the reason why it has none."""
        problem = self._problem
        empty = self._sums(dict.fromkeys(nodes, problem.start))
        found: dict[int, SiteFit | str] = {}
        descents = {}
        for node, at in empty.items():
            if at is not None and (fault := self._fault(at)):
                found[node] = fault
            elif at is not None:
                descents[node] = _OwnDescent(problem, self._root, self._row_loss, at)
        runs = {
            node: descent.run(self._expansion(Point(problem.start), empty[node]))
            for node, descent in descents.items()
        }
        ends = side_by_side(runs, self._expand_each, _MOST_SUMS)
        models = {node: z for node, z in ends.items() if z is not None}
        for node, at in self._sums(models, with_errors=True).items():
            if at is not None:
                own = descents[node]
                found[node] = SiteFit(models[node], at, own.flat, own.seen, own.floor, own.hessian)
        return {
            node: found.get(node, _TOO_STEEP if node in self._withholding else _NOT_CONVERGED)
            for node in nodes
        }

    def _fault(self, empty: OwnExpansion) -> str | None:
        problem = self._problem
        if not empty.rows:
            return TOO_FEW_ROWS
        if problem.data.losses[0].target.own_baseline and not empty.loss > 0:
            return "it has no events, or none with others at risk"
        if empty.receding and problem.data.shape.shifts:
            return "it has no events" if empty.receding < 0 else "it has only events"
        return None

    def _sums(
        self, models: dict[int, Array], with_errors: bool = False
    ) -> dict[int, OwnExpansion | None]:
        network = self._problem.network
        sums = network.total_each(
            ExpandOwnLoss(
                self._problem.objective,
                {node: models[node] for node in hosted if node in models},
                self._entries,
                self._root,
                with_errors,
                self._robust,
            )
            for hosted in network.groups
        ).nodes
        self._withholding.update(node for node, at in sums.items() if at is None)
        return sums

    def _expand_each(self, requests: dict[int, Expand]) -> dict[int, Expansion]:
        sums = self._sums({node: request.point.z for node, request in requests.items()})
        return {node: self._expansion(requests[node].point, at) for node, at in sums.items()}

    def _expansion(self, point: Point, at: OwnExpansion | None) -> Expansion:
        """What is withheld counts as an overflow, from which the line search steps back."""
        if at is None:
            return Expansion(point, np.inf, np.zeros(0), self._entries, np.zeros(0), 1, None, None)
        return Expansion(point, at.loss, at.gradient, self._entries, at.hessian, 1, None, None)


class _OwnDescent(StepSolver, StoppingTest):
    """d = −H⁻¹g, in the directions that the node's rows see."""

    def __init__(self, problem: Problem, root: Array, row_loss: float, empty: OwnExpansion) -> None:
        super().__init__(problem, problem.penalty)
        self._root = root
        self._row_loss = row_loss
        self._end: Array | None = None
        self.hessian = empty.hessian
        values, vectors = np.linalg.eigh(empty.hessian)
        is_seen = values > max(_FLAT * values[-1], _ROUNDING)
        self.seen = vectors[:, is_seen]
        self.flat = vectors[:, ~is_seen]
        self.floor = _ROUNDING * float(values[-1])

    def run(self, empty: Expansion) -> Asking[Array | None]:
        """Gives the model, if it has converged."""
        yield from minimise(self, self, empty, _MOST_SUMS + 1)
        return self._end

    def request(self, point: Point) -> Expand:
        return Expand(point)

    def solve(self, at: Expansion, objective: float) -> Asking[NewtonStep]:
        yield from ()
        self.hessian = at.hessian
        root = self._root @ inverse_root(at.hessian, self.seen, self.floor)[0]
        slope = at.gradient[at.entries] @ root
        target = at.z.copy()
        target[at.entries] -= root @ slope
        return NewtonStep(target, float(slope @ slope))

    def lengthen(self, at: Expansion, step: NewtonStep, rise: float) -> float:
        """A parabola falls by half of the gain Δ, and the tail of an exponential by 0.63·Δ."""
        in_a_tail = -rise > 0.6 * step.gain and step.gain < 0.1 * self._row_loss
        return _STRIDE if in_a_tail else 1.0

    def is_met(self, at: Expansion, objective: float, step: NewtonStep) -> Asking[bool]:
        yield from ()
        if step.gain <= _SETTLED * self._row_loss:
            self._end = step.target
        return self._end is not None
