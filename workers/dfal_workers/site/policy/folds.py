"""A table's folds, which no job can vary. Sums over two cuts would differ by single rows."""

import numpy as np

from dfal_workers.arrays import Indices
from dfal_workers.data.rows import Rows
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
        self._source, self._count = source, policy.folds
        folds = folds_of_table(len(rows.weights) + rows.dropped, policy.folds)
        self._of_rows = folds if rows.kept is None else folds[rows.kept]
        self._large_enough = all(
            has_enough_rows(policy, rows.weights[self._of_rows == k]) for k in range(policy.folds)
        )

    def of_rows(self, count: int) -> Indices:
        """Fewer folds than the site's own are unions of those."""
        with self._source.named_in_errors():
            if not self._large_enough:
                advice = f"set {_FOLDS} to sites, or fit one penalty weight"
                raise refusal("min_rows", f"a fold would have too few rows; {advice}")
            if count > self._count:
                advice = f"set {_FOLDS} to {self._count} or fewer"
                raise refusal("folds", f"the site cuts its tables into folds itself; {advice}")
        return self._of_rows % count
