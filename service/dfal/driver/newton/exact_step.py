"""A Newton step to the last digits of the data, under any sum of terms, whatever sums it takes.

Nearly collinear columns, exact fits and robust losses that are all but straight need that.
"""

import math
from collections.abc import Callable

import numpy as np

from dfal.driver.loss.pooled import PooledLoss
from dfal.driver.loss.requests import NO_ENTRIES, Asking, Expand, Expansion, Point
from dfal.driver.newton import active_set
from dfal.driver.newton.conic_step import conic_step, is_conic, onto_kinks
from dfal.driver.newton.loop import NewtonStep, StepSolver
from dfal.driver.newton.sweeps import Sweeps
from dfal.driver.proof.certificate import TermSlopes
from dfal.driver.proof.gap import allowed_gap
from dfal.driver.proof.hessian import LARGEST_FACTOR, hessian_on, may_factor
from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.model.dual_terms import ConeTerm
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import Weighted

_SMALL_MODEL = 64
"""Up to this size, the whole Hessian costs less than another sum to choose a part of it."""
_ACTIVE_SET_WORK = 2e9
"""Multiplications that one step may spend on factorisations: about a second."""
_PRODUCT_FACES = 10
"""Faces that one step may visit when each costs many sums."""
_MOST_NOISE = 1e-4
"""No step is taken along a direction whose rounding could move the loss by this share."""
_SWEEP_ACCURACY = 1e-4
"""Of the allowed gap, so that the sweeps' error does not show in a check."""
_HALVINGS: Array = np.exp2(-np.arange(1.0, 13.0))
"""Shares of a step that has failed. Each costs the nodes a pass over their rows."""
_AROUND: Array = np.arange(-5, 6) / 6
"""A finer grid between the best length's two neighbours. It holds that length too."""
_REFINEMENTS = 2
"""Each costs a sum, and brings the row six times nearer to its corner."""
_STRAIGHT = 0.9
"""Of Δ. A step to the foot of a parabola gains half of it, and one along a line gains all."""
_LEAST_GAIN = 1e-6
"""Of the objective. In smaller units, a conic program's slopes would dwarf its curvatures."""


class ExactStep(StepSolver):
    def __init__(
        self,
        loss: PooledLoss,
        start: Array,
        tolerance: float,
        should_stop: Callable[[], bool],
        only: Mask | None = None,
    ) -> None:
        """`only` holds all other entries still."""
        problem = loss.problem
        # A sum of its own, as the certificate's keeps multipliers between checks.
        super().__init__(problem, PenaltySum(problem.size, problem.terms.all))
        self._loss = loss
        self._tolerance = tolerance
        self._should_stop = should_stop
        separable = active_set.separable(self.penalty)
        self._separable = separable if only is None else separable & only
        self._all_entries = np.arange(problem.size)
        affordable = may_factor(problem, self._all_entries)
        self._sweeps = None
        if affordable and not separable.all():
            self._sweeps = Sweeps(self.penalty, start, problem.curvature)
        self._can_move_all = separable.all() or affordable
        self._whole = affordable and (problem.size <= _SMALL_MODEL or self._sweeps is not None)
        self._conic = self._sweeps is not None and only is None and is_conic(self.penalty)
        self._last_gain = math.inf
        self.start = self._inside_cones(start) if self._conic else start
        self.slopes: TermSlopes | None = None
        """Of the terms, if the last step was a conic program's."""
        self.solved = False
        """Whether the last step minimised its quadratic model."""

    def request(self, point: Point) -> Expand:
        return Expand(point, self._all_entries if self._whole else NO_ENTRIES, thorough=True)

    def solve(self, at: Expansion, objective: float) -> Asking[NewtonStep]:
        yield from ()  # It asks for its sums one by one, as no other fit shares them.
        target = self._minimise_model(at, objective)
        move = target - at.z
        cone_change = 0.0
        for other in self.penalty.others:
            if isinstance(other, ConeTerm):
                cone_change += float(other.adjoint(other.multiplier) @ move[other.index])
        penalty_change = self.penalty.value(target) - self.penalty.value(at.z) + cone_change
        gain = -float(at.gradient @ move) - penalty_change
        self._last_gain = abs(gain)
        return NewtonStep(target, gain, cone_change)

    def shorten(self, at: Expansion, step: NewtonStep, length: float, rise: float) -> float:
        """Near a corner the loss is no parabola, so one sum tries many lengths."""
        if not self.problem.has_corner:
            return super().shorten(at, step, length, rise)
        return self._search(at, step, length * _HALVINGS)

    def lengthen(self, at: Expansion, step: NewtonStep, rise: float) -> float:
        """Where a robust loss is straight its curvature is made up, so a step can fall short."""
        straight = at.point.smoothing == 0 and -rise > _STRAIGHT * step.gain
        if not straight or any(isinstance(other, ConeTerm) for other in self.penalty.others):
            return 1.0
        return self._search(at, step, 0.5 / _HALVINGS)

    def _search(self, at: Expansion, step: NewtonStep, lengths: Array) -> float:
        """From lengths that are a factor of 2 apart."""
        best = self._best_length(at, step, lengths)
        if at.point.smoothing != 0:
            return best
        # A row must land inside the loss's own narrow corner, which halving would long miss.
        spacing = best
        for _ in range(_REFINEMENTS):
            best = self._best_length(at, step, best + spacing * _AROUND)
            spacing *= _AROUND[1] - _AROUND[0]
        return best

    def _best_length(self, at: Expansion, step: NewtonStep, lengths: Array) -> float:
        trials = [self.along(at, step, each) for each in lengths]
        losses = self._loss.values([at.point._replace(z=z) for z in trials])
        objectives = losses + [self.penalty.value(z) for z in trials] + lengths * step.cone_change
        return float(lengths[np.nan_to_num(objectives, nan=np.inf).argmin()])

    def _minimise_model(self, at: Expansion, objective: float) -> Array:
        """First over the entries that terms couple, and then exactly over the separable ones."""
        z = at.z
        gradient = at.gradient
        self.solved = False
        if not (np.isfinite(gradient).all() and np.isfinite(at.magnitudes or 0.0).all()):
            return z
        entries, solved = self._working_set(at)
        factored = self._all_entries if self._whole else entries
        hessian = hessian_on(self._loss, at, factored, self._should_stop, _MOST_NOISE * at.loss)
        if self._sweeps is not None:
            z, solved = self._minimise_coupled(self._sweeps, at, objective)
            gradient = gradient + hessian.times(self._all_entries, z - at.z)
        faces = _PRODUCT_FACES
        if hessian.exact:
            faces = 1 + int(min(_ACTIVE_SET_WORK / len(factored) ** 3, 10 * len(factored)))
        target, reached = active_set.minimise_by_faces(
            hessian, self.penalty.core, entries, z, gradient, self.problem.spreads, faces
        )
        self.solved = bool(solved and reached and self._can_move_all)
        return target

    def _minimise_coupled(
        self, sweeps: Sweeps, at: Expansion, objective: float
    ) -> tuple[Array, bool]:
        target = self._conic_step(at, objective) if self._conic else None
        if target is not None:
            return target, True
        allowed = allowed_gap(self.problem, self._tolerance, objective, at.z)
        return sweeps.minimise(at.hessian, at.z, at.gradient, _SWEEP_ACCURACY * allowed)

    def _conic_step(self, at: Expansion, objective: float) -> Array | None:
        penalty = self.penalty
        objective = max(objective, self.problem.rounding.floor(at.z)) or 1.0
        # A norm of slope τ keeps an entry below objective/τ, however little the loss curves.
        curvature = self.problem.curvature + penalty.norm_floor() ** 2 / objective
        gain = min(max(self._last_gain, _LEAST_GAIN * objective), objective)
        step = conic_step(penalty, at.z, at.gradient, at.hessian, curvature, gain)
        self.slopes = None if step is None else step.slopes
        if step is None:
            return None
        return onto_kinks(penalty, step.target, np.sqrt(objective / curvature))

    def _inside_cones(self, z: Array) -> Array:
        """The nearest model that meets the constraints. All later ones then do too."""
        problem = self.problem
        constraints = [term for term in problem.terms.all if not isinstance(term, Weighted)]
        region = PenaltySum(problem.size, constraints)
        if not region.violation(z, np.ones(problem.size))[0]:
            return z
        metric = np.diag(problem.curvature)
        no_slope = np.zeros(problem.size)
        step = conic_step(region, z, no_slope, metric, problem.curvature, problem.start_loss or 1.0)
        return z if step is None else region.core.inside_bounds(step.target)

    def _working_set(self, at: Expansion) -> tuple[Indices, bool]:
        """The entries that move, and the steepest of the rest. Says whether that is all of them."""
        if self._whole:
            return np.flatnonzero(self._separable), True
        core = self.penalty.core
        chosen = self._separable & ~active_set.at_kink(core, at.z)
        slopes = active_set.descents(core, at.z, at.gradient)[1] / self.problem.spreads
        candidates = np.flatnonzero(self._separable & ~chosen & (slopes > 0))
        room = max(min(_SMALL_MODEL, LARGEST_FACTOR - int(chosen.sum())), _PRODUCT_FACES)
        chosen[candidates[np.argsort(-slopes[candidates])[:room]]] = True
        return np.flatnonzero(chosen), len(candidates) <= room
