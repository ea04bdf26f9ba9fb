"""A table's folds, which no job can vary. Sums over two cuts would differ by single rows."""

import numpy as np

from dfal_workers.arrays import Indices
from dfal_workers.data.design.rows import Rows
from dfal_workers.data.source import Source
from dfal_workers.errors import option
from dfal_workers.site.policy.counts import has_enough_rows
from dfal_workers.site.policy.rules import Policy, refusal

_FOLDS = option("cross_validation.folds")


def folds_of_table(height: int, count: int) -> Indices:
    """Each run of `count` rows is dealt to the folds in an order of its own.

    A row's fold depends on its place alone, so it stays when rows are added at the end. The bit
    generator's raw stream is the one that NumPy promises never to change.
    """
    runs = -(-height // count)
    lots = np.random.PCG64(0).random_raw(runs * count).reshape(runs, count)
    return np.asarray(lots.argsort(axis=1, kind="stable").ravel()[:height])


class FixedFolds:
    def __init__(self, policy: Policy, source: Source, rows: Rows) -> None:
        self.policy = policy
        self.source = source
        self._weights = rows.weights
        folds = folds_of_table(len(rows.weights if rows.kept is None else rows.kept), policy.folds)
        self._finest = folds if rows.kept is None else folds[rows.kept]

    def of_rows(self, count: int) -> Indices:
        """Fewer folds than the site's own are unions of those."""
        with self.source.named_in_errors():
            if count > self.policy.folds:
                reason = "the site cuts its tables into folds itself"
                raise refusal("folds", f"{reason}; {self._advice()}")
            if not self._allows(count):
                raise refusal("min_rows", f"a fold would have too few rows; {self._advice()}")
        return self._finest % self._parts(count) % count

    def check_whole_sites(self) -> None:
        """For folds that each leave one site out."""
        if self.policy.group is not None:
            reason = "a total without one site would show that site's own sums"
            with self.source.named_in_errors():
                raise refusal("group", f"{reason}; {self._advice()}")

    def _parts(self, count: int) -> int:
        """Halving keeps the cuts nested, so that no two of them isolate less than a part."""
        parts = self.policy.folds
        while parts % 2 == 0 and parts // 2 >= max(count, 2):
            parts //= 2
        return parts

    def _allows(self, count: int) -> bool:
        parts = self._parts(count)
        own = self._finest % parts
        return all(has_enough_rows(self.policy, self._weights[own == k]) for k in range(parts))

    def _advice(self) -> str:
        counts = sorted({self._parts(count) for count in range(2, self.policy.folds + 1)})
        if most := max(filter(self._allows, counts), default=None):
            return f"set {_FOLDS} to {most}" + " or fewer" * (most > 2)
        if self.policy.group is not None:
            return "fit one penalty weight"
        return f"set {_FOLDS} to sites, or fit one penalty weight"
