"""A duality gap for the end of a Newton step. `docs/method.md` derives it."""

import math

import numpy as np

from dfal.driver.certificate.verdict import Verdict
from dfal.driver.certificate.verification import with_verification
from dfal.driver.newton.exchange import Claim, DualPoint, Fit
from dfal_workers.arrays import EPSILON, Array, Indices
from dfal_workers.model.sparse_group import SparseGroup

_WELL_CONDITIONED = 1e-9
"""The least eigenvalue of the unpenalised columns' correlations. Below it, the rows must decide."""
_TERMS_ROUNDING = 8 * EPSILON
_MARGIN = 1.001


def judge(
    fit: Fit, penalty: SparseGroup, free: Indices, claim: Claim, dual: DualPoint, tolerance: float
) -> Verdict:
    """`free` holds the unpenalised entries."""
    problem, model = fit.problem, claim.model
    value = penalty.value(model)
    objective, gap = dual.loss + value, _gap(fit, penalty, free, claim, dual, value)
    allowed = max(tolerance * objective + problem.rounding.floor(model), 1e-300)
    # Losses and penalties are nonnegative, so 0 is a lower bound too.
    proven = gap < math.inf or 0 <= objective <= allowed
    excess = max(min(gap, objective), 0.0) if proven and objective >= 0 else math.inf
    verdict = Verdict(model, objective, None, math.inf)
    if excess < math.inf:
        verdict = Verdict(model, objective, excess, excess / allowed, excess=excess)
    if dual.verification is None:
        return verdict
    return with_verification(problem, penalty.value, verdict, dual.verification, tolerance)


def _gap(
    fit: Fit, penalty: SparseGroup, free: Indices, claim: Claim, dual: DualPoint, value: float
) -> float:
    model, slope, noise = claim.model, -dual.gradient, 0.0
    errors = fit.problem.rounding.gradient_error(dual.absolute_slopes)
    if len(free):
        # No term can take up a slope here, but for a bound that the entry presses against.
        bounds = np.where(slope[free] > 0, penalty.upper[free], penalty.lower[free])
        left = np.where(model[free] == bounds, 0.0, slope[free])
        noise = _cost_of_cancelling(claim, free, np.abs(left) + errors[free], fit.spreads[free])
        # If the step has left every row half its slope, no direction can separate the classes.
        if not noise < math.inf or (dual.unsettled and free[0] < len(fit.problem.features)):
            return math.inf
        errors += fit.spreads * math.sqrt(2 * noise * fit.steepening)
        slope[free] -= left
        errors[free] = 0.0
    widest = slope + np.copysign(errors, slope)
    shrink = 1 / max(penalty.gauge(widest), 1.0)
    conjugate = penalty.conjugate(shrink * widest)
    rounding = _TERMS_ROUNDING * (abs(conjugate) + value) + 2 * float(errors @ np.abs(model))
    gap = value + conjugate - shrink * float(slope @ model) + rounding
    # The conjugate is convex and at most 0 at 0, which bounds it at the shrunken dual point.
    gap += shrink * dual.gap + (1 - shrink) * dual.loss
    gap = _MARGIN * (math.sqrt(max(gap, 0.0)) + math.sqrt(noise)) ** 2
    return gap if gap < math.inf else math.inf


def _cost_of_cancelling(claim: Claim, free: Indices, slopes: Array, spreads: Array) -> float:
    """At most what a Newton step on the unpenalised entries would gain, from slopes this size."""
    origin = claim.origin
    places = origin.entries.searchsorted(free)
    block = origin.hessian[places[:, None], places] / spreads / spreads[:, None]
    if origin.stride > 1 or not np.isfinite(block).all():
        return math.inf
    least = float(block[0, 0] if len(free) == 1 else np.linalg.eigvalsh(block)[0])
    if not least > _WELL_CONDITIONED:
        return math.inf
    return 0.5 * float(np.square(slopes / spreads).sum()) / least
