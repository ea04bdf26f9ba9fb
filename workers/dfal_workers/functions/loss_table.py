"""The built-in losses by name, and by number for kernels."""

from dfal_workers.compiling import formula
from dfal_workers.functions.builtin_loss import BuiltinLoss, Terms
from dfal_workers.functions.fair import Fair
from dfal_workers.functions.huber import Huber, huber_terms
from dfal_workers.functions.logistic import Logistic, logistic_terms
from dfal_workers.functions.robust import fair_terms
from dfal_workers.functions.squared import Squared, squared_terms

LOSSES: dict[str, type[BuiltinLoss]] = {
    "squared": Squared,
    "huber": Huber,
    "logistic": Logistic,
    "fair": Fair,
}
_SQUARED, _HUBER, _LOGISTIC = Squared.code, Huber.code, Logistic.code


@formula
def loss_terms(code: int, delta: float, prediction: float, y: float) -> Terms:
    if code == _SQUARED:
        return squared_terms(prediction, y)
    if code == _HUBER:
        return huber_terms(prediction, y, delta)
    if code == _LOGISTIC:
        return logistic_terms(prediction, y)
    return fair_terms(prediction, y, delta)


@formula
def loss_prox(
    code: int, delta: float, y: float, centre: float, step: float, guess: float
) -> tuple[float, float]:
    """The t with t + step·loss′(t) = centre, and loss′(t).

    Without a closed form it is Newton's method inside a bracket. That stops once the guess's error
    has shrunk 10⁴ times, so the answer is exact at a fixed point.
    """
    if code in (_SQUARED, _HUBER):
        slope = (centre - y) / (1.0 + step)
        slope = min(max(slope, -delta), delta) if code == _HUBER else slope
        return centre - step * slope, slope
    t = guess
    _, slope, curvature = loss_terms(code, delta, t, y)
    excess = t + step * slope - centre
    low, high = min(t, t - excess), max(t, t - excess)
    enough = 1e-4 * abs(excess) + 1e-15 * (abs(centre) + abs(t))
    for _ in range(60):
        if not abs(excess) > enough:
            break
        before = abs(excess)
        t -= excess / (1.0 + step * curvature)
        _, slope, curvature = loss_terms(code, delta, t, y)
        excess = t + step * slope - centre
        low, high = (low, min(t, high)) if excess > 0 else (max(t, low), high)
        if abs(excess) > 0.5 * before:
            t = 0.5 * (low + high)
            _, slope, curvature = loss_terms(code, delta, t, y)
            excess = t + step * slope - centre
            low, high = (low, t) if excess > 0 else (t, high)
    last = -excess / (1.0 + step * curvature)
    return t + last, slope + curvature * last
