"""When to ask for the next verdict."""

import math

_WAIT_SHARE = 0.3
"""The longest wait, as a share of the rounds so far. It bounds the rounds wasted."""
_FIRST_WAIT = 8.0
"""Rounds, while that share is less. It is short, as two checks are needed to learn the rate."""
_LATER_WAIT = 12.0
"""The same once the rate is known, and a check can be aimed."""
_LEAST_SHARE = 0.03
"""The shortest wait, as a share of the rounds so far. It bounds what the checks cost."""
_LEAST_WAIT = 2.0
"""Rounds, while that share is less. One round changes too little to show the rate."""
_NEAR = 30.0
"""Within this many tolerances the gap can close at a stroke, so checks come sooner."""
_NEAR_SHARE = 0.1
"""The longest wait there, as a share. Rounds are now more likely to be wasted than checks."""
_NEAR_WAIT = 4.0
"""Rounds, while that share is less."""
_WITHIN_REACH = 1e3
"""Tolerances that a sharper bound may bridge."""
_FORECAST_WAIT = 30
"""Rounds, or until they have doubled. A forecast can be wrong, and users watch the objective."""


class _Forecast:
    """The distance between checks, from a method's residual r: distance = factor·r^power.

    A gap of first order has the power 1, and one of second order 2. The last two checks tell.
    """

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._power = 2.0

    def learn(self, residual: float | None, distance: float) -> None:
        if not (residual and residual < math.inf and 0 < distance < math.inf):
            self._last = None
            return
        if self._last is not None and residual < self._last[0]:
            fall = math.log(self._last[1]) - math.log(distance)
            self._power = min(max(fall / math.log(self._last[0] / residual), 1.0), 2.0)
        self._last = residual, distance

    def distance(self, residual: float | None) -> float | None:
        if self._last is None or residual is None:
            return None
        ratio = residual / self._last[0]
        # Further off, the power would overflow, and the fit needs a real check anyway.
        return float(self._last[1] * ratio**self._power) if 1e-100 < ratio < 1e100 else None


class CheckSchedule:
    """Checks cost passes over the rows, so aim them at the round where one will succeed.

    If the distance, in tolerances, falls as exp(−rate·rounds), that is log(distance)/rate ahead.
    """

    may_succeed = True
    """Whether the next check may succeed. If not, it overlaps with the next rounds."""

    def __init__(self) -> None:
        self._rate = 0.0
        self.restart()

    def restart(self) -> None:
        """For the next fit of a path, which will converge about as fast."""
        self.next_round = 0
        self.may_succeed = True
        self._last: tuple[int, float] | None = None
        self._forecast = _Forecast()
        self._checked_at = 0
        self._residual: float | None = None

    def is_due(self, rounds: int, residual: float | None) -> bool:
        """At a report. A method's residual stands in for the checks that it shows would fail."""
        distance = self._forecast.distance(residual)
        if distance is None:
            return rounds >= self.next_round
        self._aim(rounds, distance)
        overdue = rounds - self._checked_at >= max(self._checked_at, _FORECAST_WAIT)
        return distance <= 1 or overdue

    def start_check(self, rounds: int, residual: float | None) -> None:
        """Of the iterates of this round, where the method has this residual."""
        self._checked_at = rounds
        self._residual = residual

    def record(self, distance: float) -> None:
        """What that check has found."""
        self._forecast.learn(self._residual, distance)
        self._aim(self._checked_at, distance)

    def _aim(self, rounds: int, distance: float) -> None:
        if self._last is not None and 0 < distance < math.inf:
            last_rounds, last_distance = self._last
            if rounds > last_rounds:
                rate = math.log(last_distance / distance) / (rounds - last_rounds)
                self._rate = rate if rate > 0 else 0.0
        wait = max(_WAIT_SHARE * rounds, _LATER_WAIT if self._rate else _FIRST_WAIT)
        needed = math.log(max(distance, 1.0)) / self._rate if self._rate else math.inf
        if distance < _NEAR:
            needed = min(needed, max(_NEAR_SHARE * rounds, _NEAR_WAIT))
        self.may_succeed = needed < 2 * wait or distance < _WITHIN_REACH
        least = max(_LEAST_SHARE * rounds, _LEAST_WAIT)
        self.next_round = rounds + math.ceil(min(wait, max(needed, least)))
        self._last = rounds, distance


class RegularChecks(CheckSchedule):
    """For `solver.check_every`. No check overlaps, so each belongs to the round that it shows."""

    def __init__(self, every: int) -> None:
        self._every = every
        super().__init__()

    def restart(self) -> None:
        super().restart()
        self.next_round = self._every

    def is_due(self, rounds: int, residual: float | None) -> bool:
        return rounds >= self.next_round

    def record(self, distance: float) -> None:
        self.next_round = self._checked_at + self._every
