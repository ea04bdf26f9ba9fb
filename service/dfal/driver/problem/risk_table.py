"""A Cox model's pooled risk sets at one model, and what follows from them by Efron's rule.

As in `model/losses/cox.py`, a set with d events has d terms, each with the events' mean weight c.
In the term k = 0, …, d − 1, the events count with the share s = 1 − k/d in every sum, such as that
of the risks, R. A term's mean of v is m = Σ r·v/R.
"""

import math
from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.protocol.shared_baseline import HazardQuery, RiskGrid, RiskQuery


class QuerySums(NamedTuple):
    """One query's part of a `RiskSums`."""

    weight: float
    events: Array
    event_predictions: float
    moved: Array
    moments: Array


class RiskTable:
    """Its arithmetic may overflow, which makes the loss infinite."""

    @np.errstate(all="ignore")
    def __init__(self, grid: RiskGrid, query: RiskQuery, sums: QuerySums, least: float) -> None:
        """A sum of risks below `least` has lost its digits."""
        self.query = query
        self.sums = sums
        self._grid = grid
        counts = sums.events[0].astype(np.intp)
        self.event_weights: Array = sums.events[1]

        # These have an entry for each term.
        self._sets = np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(self._sets)) - (counts.cumsum() - counts)[self._sets]
        self._shares = 1 - ranks / counts[self._sets]
        self._weights = self.event_weights[self._sets] / counts[self._sets]
        self._risks = self._in_terms(sums.moments[..., 0])

        logs = np.log(self._risks / self._weights)
        loss = float(self._weights @ logs - sums.event_predictions)
        self.loss = loss if math.isfinite(loss) and (self._risks > least).all() else math.inf
        """Σ c·log(R/c) − Σ weight·t over the events."""
        self.loss_terms = float(self._weights @ np.abs(logs) + abs(sums.event_predictions))
        """The size of what cancels in it."""

    def likelihood_constant(self) -> float:
        """−Σ c·log c, in the rows' own weights."""
        weights = self._weights / self.query.objective.weight_factor
        return -float(weights @ np.log(weights))

    @np.errstate(all="ignore")
    def hazards(self) -> Array:
        """The baseline's jump Σ c/R at each risk set, and Σ s·c/R for its events."""
        jumps = self._weights / self._risks
        return np.array((self._by_set(jumps), self._by_set(self._shares * jumps)))

    @np.errstate(all="ignore")
    def with_hazards(
        self, whole_products: bool = False, event_factors: Array | None = None
    ) -> HazardQuery:
        """The same query, with the tables that the rows' slopes need.

        With `event_factors`, each risk set's part of the loss counts so many times.
        """
        hazards = self.hazards()
        centres, (others, events) = self._centred_moments()
        # Σ sⁿ·c/R², times the set's whole risk so that no square overflows.
        whole = self._whole_risks()
        parts = self._weights / self._risks * (whole[self._sets] / self._risks)
        q0, q1, q2 = (self._by_set(self._shares**n * parts)[:, None] for n in range(3))
        weighted_means = np.array((q0 * others + q1 * events, q1 * others + q2 * events))
        if event_factors is not None:
            hazards *= event_factors
            weighted_means *= event_factors[:, None]
        return HazardQuery(
            self.query, hazards, weighted_means, centres, event_factors, whole_products
        )

    @np.errstate(all="ignore")
    def event_means(self) -> Array:
        """For each risk set, the mean of m over its terms, about its stratum's centre."""
        _, moments = self._centred_moments()
        factors = self.hazards() * self._whole_risks() / self.event_weights
        factors[:, self.event_weights == 0] = 0.0
        return np.asarray((factors[..., None] * moments).sum(axis=0))

    @np.errstate(all="ignore")
    def entropy_bound(self) -> float:
        """For a step: Σ c·(μ₂/2 − μ₃/6 + μ₄/3), with the central moments μ of v in each term.

        `model/losses/efron.py` derives it. It holds if no v is more than 1 below a term's
        mean, and so if no |v| is above 1/2.
        """
        if self.sums.moved[1]:
            return math.inf
        m1, m2, m3, m4 = (
            self._in_terms(self.sums.moments[..., n]) / self._risks for n in range(1, 5)
        )
        second = m2 - m1**2
        third = m3 - 3 * m1 * m2 + 2 * m1**3
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        return float(self._weights @ (second / 2 - third / 6 + fourth / 3))

    def _centred_moments(self) -> tuple[Array, Array]:
        """Each stratum's typical v, and Σ r·(v − that) as a share of each set's whole risk."""
        shares = self.sums.moments[..., : 1 + self.query.directions] / self._whole_risks()[:, None]
        strata = self._grid.cells // len(self._grid.times)
        totals = np.zeros((self._grid.strata, shares.shape[-1]))
        np.add.at(totals, strata, self.event_weights[:, None] * shares.sum(axis=0))
        centres = totals[:, 1:] / np.where(totals[:, :1] > 0, totals[:, :1], 1.0)
        return centres, shares[..., 1:] - shares[..., :1] * centres[strata]

    def _whole_risks(self) -> Array:
        """Σ r over each set. It is 1 for a set whose rows a fold has left out."""
        whole = self.sums.moments[..., 0].sum(axis=0)
        return np.where(whole > 0, whole, 1.0)

    def _in_terms(self, table: Array) -> Array:
        others, events = table[:, self._sets]
        return np.asarray(others + self._shares * events)

    def _by_set(self, of_terms: Array) -> Array:
        return np.bincount(self._sets, of_terms, len(self.event_weights)).astype(float)
