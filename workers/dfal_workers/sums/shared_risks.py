"""A node's part in a Cox model with a shared baseline. The protocol explains the symbols."""

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.protocol.shared_baseline import (
    HazardQuery,
    RiskQuery,
    RiskSums,
    SlopeSums,
)
from dfal_workers.sums.risk_membership import RiskMembership
from dfal_workers.sums.smooth import SmoothCost


class RowRisks:
    """At one query's model, and along its directions."""

    def __init__(
        self, smooth: SmoothCost, sets: RiskMembership, query: RiskQuery, origin: float
    ) -> None:
        self.smooth = smooth
        self._sets = sets
        self._query = query
        self._solver_t = self.t = smooth.fitted(query.z) - origin
        if query.as_given:
            self.t = smooth.fitted_as_given(smooth.layout.in_user_units(query.z), {}) - origin
        self._weights = smooth.weights * sets.ever_at_risk
        self._risks = np.where(self._weights > 0, self._weights * np.exp(self.t), 0.0)
        self._changes = _changes(smooth, query)

    def risk_sums(self) -> RiskSums:
        sets = self._sets
        weights = self._weights
        moved = np.zeros(2)
        if self._query.is_step:
            moments = np.vander(self._changes[:, 0], self._query.moments, increasing=True)
            largest = np.abs(self._changes[weights > 0]).max(initial=0)
            moved[:] = largest > 1 / 4, largest > 1 / 2
        else:
            moments = np.column_stack((np.ones(len(weights)), self._changes))
        moments *= self._risks[:, None]
        return RiskSums(
            weights=np.array([self.smooth.weights.sum()]),
            events=sets.sum_events(np.column_stack((weights > 0, weights))).T[None],
            event_predictions=np.array([(weights * sets.events) @ self.t]),
            moved=moved[None],
            moments=sets.sum_by_set(moments),
        )

    def slope_sums(self, asked: HazardQuery) -> SlopeSums:
        sets = self._sets
        expected, changes, responses = self._under(asked)
        factors = asked.event_factors
        observed = sets.events if factors is None else sets.at_event(factors)
        slopes = expected - self._weights * observed
        if self._query.is_step:
            slopes += responses[:, 0]
        kept = self._weights > 0
        magnitudes = (
            np.abs(slopes).sum(),
            np.sum(slopes[kept] ** 2 / self._weights[kept]),
            expected.sum(),
            np.abs(slopes) @ np.abs(self.t),
            expected @ (self.t - self._solver_t) ** 2 / 2,
        )
        columns = np.ascontiguousarray(responses.T) if asked.whole_products else np.zeros((0, 0))
        return SlopeSums(
            gradients=self.smooth.adjoint(slopes)[None],
            magnitudes=np.array([magnitudes]),
            hessians=(changes.T @ responses).ravel(),
            products=np.ravel([self.smooth.adjoint(column) for column in columns]),
        )

    def score_residuals(self, asked: HazardQuery, event_means: Array) -> Array:
        """Lin and Wei's, for each row: weight·(v − its risk set's mean) if an event, less q."""
        _, changes, responses = self._under(asked)
        deviations = changes - self._sets.at_event(event_means)
        return np.asarray((self._weights * self._sets.events)[:, None] * deviations - responses)

    def margins(self, event_changes: Array) -> Array:
        """The least and the most that the events of a row's risk sets gain on it."""
        kept = self._weights > 0
        least = self._sets.least_by_row(event_changes)
        most = -self._sets.least_by_row(-event_changes)
        margins = (np.array((least, most)) - self._changes[:, 0])[:, kept]
        return np.asarray(margins[np.isfinite(margins)])

    def _under(self, asked: HazardQuery) -> tuple[Array, Array, Array]:
        """Each row's r·H, its centred v, and its q = r·(H·v − M)."""
        sets = self._sets
        expected = self._risks * sets.sum_by_row(asked.hazards)
        changes = self._changes - asked.centres[sets.strata]
        responses = expected[:, None] * changes
        responses -= self._risks[:, None] * sets.sum_by_row(asked.weighted_means)
        return expected, changes, responses


def _changes(smooth: SmoothCost, query: RiskQuery) -> Array:
    """v = A·direction, with a column for each direction."""
    if query.basis is None:
        return np.asarray(smooth.centred_columns(query.entries).T * smooth.scale[query.entries])
    directions = np.zeros((query.directions, smooth.size))
    directions[:, query.entries] = query.basis.T
    changes = np.empty((smooth.count, query.directions))
    for k, direction in enumerate(directions):
        changes[:, k] = smooth.predict(direction)
    return changes
