"""The risk sets that span all sites, and the two sums over them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfal.driver.event_times import event_times, risk_sets
from dfal.driver.network import Network
from dfal.driver.problem.risk_table import QuerySums, RiskTable
from dfal_workers.arrays import Array
from dfal_workers.data import Schema
from dfal_workers.errors import LimitError, option
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.risk_sets import MOST_CELLS
from dfal_workers.protocol.setup import Objective
from dfal_workers.protocol.shared_baseline import (
    HazardQuery,
    RiskGrid,
    RiskQuery,
    SumRisks,
    SumSlopes,
    table_size,
)

_LEAST_RISK = 1e-280
"""Of a risk set. Its reciprocal must leave room for sums."""
_LEAST_MASKED_RISK = 1e-40
"""A masked sum's last digit is 10⁻⁵⁸."""
_LARGE_REPLY = 2**21
"""Numbers. Under masks, which take 56 bytes for each, no sum has more."""
_MOST_QUERIES = 1024
"""In one sum, which is within what a policy allows."""


class Slopes(NamedTuple):
    """One query's part of a `SlopeSums`."""

    gradient: Array
    magnitudes: list[float]
    hessian: Array
    """Between its directions."""
    products: Array
    """With a column for each direction, if they were asked for."""


class PooledRisks(NamedTuple):
    network: Network
    grid: RiskGrid

    @classmethod
    def find(cls, network: Network, schema: Schema) -> "PooledRisks | None":
        """None if no site has an event."""
        times = event_times(network)
        if not len(times):
            return None
        strata = max(len(schema.strata), 1)
        cells = np.arange(len(times))
        if strata > 1:
            cells = np.flatnonzero(risk_sets(network, times, groups=strata).events)
        risks = cls(network, RiskGrid(times, strata, cells, origin=0.0))
        if not (schema.options.offset or schema.options.exposure or schema.options.formula):
            return risks
        layout = ModelLayout.plain(len(schema.features), intercept=False)
        (empty,) = risks.of_empty_models([Objective(None, layout, 1.0)])
        mean_offset = float(empty.sums.event_predictions / empty.event_weights.sum())
        return cls(network, replace(risks.grid, origin=mean_offset))

    def of_empty_models(self, objectives: Sequence[Objective]) -> list[RiskTable]:
        no_entries = np.zeros(0, np.intp)
        return self.tables([RiskQuery(o, np.zeros(o.layout.size), no_entries) for o in objectives])

    def tables(self, queries: list[RiskQuery]) -> list[RiskTable]:
        least = _LEAST_MASKED_RISK if self.network.masked else _LEAST_RISK
        tables = []
        for batch in self._batches(queries):
            sums = self.network.total(SumRisks(self.grid, queries[batch]))
            cuts = np.cumsum([query.moments for query in queries[batch]])
            moments = np.split(sums.moments, cuts[:-1], axis=-1)
            parts = sums.weights, sums.events, sums.event_predictions, sums.moved, moments
            for query, *own in zip(queries[batch], *parts, strict=True):
                tables.append(RiskTable(self.grid, query, QuerySums(*own), least))
        return tables

    def slopes(self, queries: list[HazardQuery]) -> list[Slopes]:
        found = []
        for batch in self._batches([query.at for query in queries]):
            sums = self.network.total(SumSlopes(self.grid, queries[batch]))
            hessians = sums.hessians
            products = sums.products
            for k, query in enumerate(queries[batch]):
                count = query.at.directions
                size = len(query.at.z) if query.whole_products else 0
                hessian, hessians = np.split(hessians, [count**2])
                product, products = np.split(products, [count * size])
                hessian = hessian.reshape(count, count)
                with np.errstate(all="ignore"):
                    hessian = (hessian + hessian.T) / 2
                magnitudes = sums.magnitudes[k].tolist()
                found.append(
                    Slopes(sums.gradients[k], magnitudes, hessian, product.reshape(count, size).T)
                )
        return found

    def _batches(self, queries: list[RiskQuery]) -> Iterator[slice]:
        """As few sums as keep the replies small."""
        start = 0
        numbers = 0
        for stop, query in enumerate(queries):
            size = table_size(self.grid, query)
            if size > (_LARGE_REPLY if self.network.masked else MOST_CELLS):
                raise LimitError(self._too_large(query))
            is_full = numbers + size > _LARGE_REPLY or stop - start == _MOST_QUERIES
            if is_full and numbers:
                yield slice(start, stop)
                start = stop
                numbers = 0
            numbers += size
        if numbers:
            yield slice(start, None)

    def _too_large(self, query: RiskQuery) -> str:
        return (
            f"a shared {option('baseline')} needs sums of {query.moments:,} columns at each of "
            f"{len(self.grid.cells):,} event times, which are too many; round the times to a "
            f"coarser unit, or choose fewer {option('features')}"
        )
