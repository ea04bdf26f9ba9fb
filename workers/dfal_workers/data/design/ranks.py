"""Follow-up as the one number y that a loss sees of a row. Only the order of the times matters.

    y = ±(rank + span·2⁻²⁶)

The sign is minus if the row is censored. The rank is that of its time, from 1. Strata follow one
another, with a rank left out between them. The row is at risk at `span` ranks, which end with its
own. Without strata and late entry the span is written as 0, and y is a whole number.
"""

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.errors import LimitError

MOST_RANKS = 2**26
"""A float holds two whole numbers below this exactly."""


def ranked(
    events: Mask, times: Indices, entries: Indices | None = None, strata: Indices | None = None
) -> Array:
    """`times` and `entries` are positions among the distinct values of both."""
    signs = np.where(events, 1.0, -1.0)
    if entries is None and strata is None:
        return np.asarray(signs * (times + 1))
    strata = np.zeros_like(times) if strata is None else np.unique(strata, return_inverse=True)[1]
    starts = strata * (times.max() + 1)
    distinct, places = np.unique(starts + times, return_inverse=True)
    ranks = places + strata + 1
    if ranks.max() >= MOST_RANKS:
        raise LimitError(f"with strata or late entry, a node can have at most {MOST_RANKS} times")
    first_places = distinct.searchsorted(starts if entries is None else starts + entries + 1)
    return np.asarray(signs * (ranks + (places - first_places + 1) / MOST_RANKS))


def one_after_another(targets: list[Array]) -> Array:
    """Several nodes' rows, with each node's strata kept apart from the others'."""
    any_spans = any(map(has_spans, targets))
    shifted = []
    start = 0
    for y in targets:
        with_spans = y + y / MOST_RANKS if any_spans and not has_spans(y) else y
        shifted.append(with_spans + np.sign(y) * start)
        start += last_ranks(y).max(initial=0) + 1
    return np.concatenate(shifted)


def has_spans(y: Array) -> bool:
    """Whether the rows have strata or late entry. Either all have a span, or none has."""
    return bool(len(y) and y[0] % 1)


def last_ranks(y: Array) -> Indices:
    return np.abs(y).astype(np.intp)


def first_ranks(y: Array) -> Indices:
    """The first at which each row is at risk."""
    spans = (np.abs(y) % 1 * MOST_RANKS).astype(np.intp)
    return np.where(spans > 0, last_ranks(y) - spans + 1, 1)


def risk_set_sizes(y: Array, counted: Mask) -> Indices:
    """How many of the `counted` rows are at risk at each row's time."""
    last = last_ranks(y)
    size = last.max(initial=0) + 2
    entering = np.bincount(first_ranks(y)[counted], minlength=size)
    leaving = np.bincount(last[counted] + 1, minlength=size)
    return np.asarray((entering - leaving).cumsum()[last])


def representatives(y: Array, counted: Mask) -> Indices:
    """For each row, one that stands for all those which a chain of shared risk sets links it to.

    The partial likelihood sees only differences within such a group, as within a stratum. A row
    that is not `counted`, or is at risk at no counted event, stands for itself.
    """
    last = last_ranks(y)
    is_event_time = np.zeros(last.max(initial=0) + 1, dtype=np.bool_)
    is_event_time[last[counted & (y > 0)]] = True
    so_far = is_event_time.cumsum()
    first_event = so_far[first_ranks(y) - 1]
    last_event = so_far[last] - 1
    rows = np.flatnonzero(counted & (first_event <= last_event))
    entering = np.bincount(first_event[rows], minlength=so_far[-1])
    leaving = np.bincount(last_event[rows], minlength=so_far[-1])
    ends_group = (entering - leaving).cumsum() == 0
    groups = (ends_group.cumsum() - ends_group)[first_event[rows]]
    of_group = np.zeros(len(ends_group), dtype=np.intp)
    of_group[groups] = rows
    found = np.arange(len(y))
    found[rows] = of_group[groups]
    return found
