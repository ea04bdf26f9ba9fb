"""Times as a table that adds up, so that masks can hide which site has which.

It is an invertible Bloom lookup table (Goodrich and Mitzenmacher, 2011). Each time is added to
one bucket of each of three hash functions. A bucket that holds only one time gives it back, and
taking that time out of its other buckets frees more. With 1.23 buckets a time, all come out.
"""

import numpy as np
from numpy.typing import NDArray

from dfal_workers.arrays import Array, Indices

_Keys = NDArray[np.uint64]
_Whole = NDArray[np.int64]

_HASHES = 3
_PART_BITS = 21
"""A time's 63 bits go in three parts, whose sums over 2³² events are still exact as floats."""
_PART = np.uint64(2**_PART_BITS - 1)
_SHIFTS = np.arange(3, dtype=np.uint64)[:, None] * np.uint64(_PART_BITS)
_FIELDS = 5
"""A count, the three parts, and a checksum."""


def buckets_for(times: int) -> int:
    """For each hash function. Small tables need more to spare."""
    return int(1.35 * times / _HASHES) + 64


def sketch(times: Array, buckets: int, seed: int) -> Array:
    """No time may be negative. The table of two lists together is the sum of their tables."""
    distinct, counts = np.unique(times + 0.0, return_counts=True)  # -0.0 has other bits than 0.0.
    table = np.zeros((_FIELDS, _HASHES * buckets), np.int64)
    _add(table, distinct.view(np.uint64), counts, seed)
    return table.astype(float)


def times_in(total: Array, seed: int) -> Array | None:
    """The distinct ones, ascending. None if some stay mixed, which another seed may mend."""
    table = total.astype(np.int64)
    found = [np.zeros(0, np.uint64)]
    unread = np.count_nonzero(table[0])
    while unread:
        keys, counts = _alone_in_a_bucket(table, seed)
        _add(table, keys, -counts, seed)
        found.append(keys)
        if (left := np.count_nonzero(table[0])) >= unread:
            return None
        unread = left
    return None if table.any() else np.unique(np.concatenate(found).view(np.float64))


def _alone_in_a_bucket(table: _Whole, seed: int) -> tuple[_Keys, _Whole]:
    """Such a bucket is a multiple of its key's fields, and the key hashes to it."""
    filled = np.flatnonzero(table[0] > 0)
    counts = table[0, filled]
    parts = (table[1:-1, filled] // counts).astype(np.uint64)
    keys = (parts << _SHIFTS).sum(axis=0)
    is_multiple = (counts * _fields(keys, seed) == table[:, filled]).all(axis=0)
    belongs = (_buckets(keys, table, seed) == filled).any(axis=0)
    alone = is_multiple & belongs
    distinct, first = np.unique(keys[alone], return_index=True)
    return distinct, counts[alone][first]


def _add(table: _Whole, keys: _Keys, counts: _Whole, seed: int) -> None:
    places = _buckets(keys, table, seed).ravel()
    for row, values in zip(table, counts * _fields(keys, seed), strict=True):
        np.add.at(row, places, np.tile(values, _HASHES))


def _fields(keys: _Keys, seed: int) -> _Whole:
    parts = (keys >> _SHIFTS) & _PART
    checksums = _hashed(keys, seed, _HASHES) & _PART
    return np.vstack((np.ones_like(keys), parts, checksums)).astype(np.int64)


def _buckets(keys: _Keys, table: _Whole, seed: int) -> Indices:
    """A row for each hash function, which has a stretch of the table to itself."""
    each = table.shape[1] // _HASHES
    return np.array([k * each + _hashed(keys, seed, k) % each for k in range(_HASHES)], np.intp)


def _hashed(keys: _Keys, seed: int, function: int) -> _Keys:
    """SplitMix64's mixing function, which is the same on every machine."""
    step = seed * (_HASHES + 1) + function + 1
    z = keys + np.uint64(step * 0x9E3779B97F4A7C15 % 2**64)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> np.uint64(31)), dtype=np.uint64)
