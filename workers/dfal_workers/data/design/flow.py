"""How many of a node's rows each step of reading left, as a study's flow chart shows them."""

from dataclasses import replace

from dfal_workers.arrays import Mask
from dfal_workers.data.cells.labels import Labels, Selector
from dfal_workers.records import Record


class FlowCounts(Record):
    read: int
    after_where: int
    condition_missing: int | None
    """Among those that `where` left out. None if a policy hides it."""


class Flow(Record):
    """With an entry for each of the table's rows."""

    outside: Mask
    undecided: Mask
    groups: Labels | None

    def take(self, rows: Selector) -> "Flow":
        return replace(
            self, outside=self.outside[rows], undecided=self.undecided[rows], groups=None
        )

    def counts(self, min_count: int) -> FlowCounts:
        outside = int(self.outside.sum())
        undecided = int(self.undecided.sum())
        is_hidden = any(0 < count < min_count for count in (undecided, outside - undecided))
        read = len(self.outside)
        return FlowCounts(read, read - outside, None if is_hidden else undecided)
