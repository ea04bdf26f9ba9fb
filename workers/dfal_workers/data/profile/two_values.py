"""Noticing that sites code a two-valued feature in different ways, as 0/1 against 1/2."""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce

import numpy as np

from dfal_workers.data.cells.labels import Key
from dfal_workers.data.profile.codings import Codings
from dfal_workers.data.profile.discretion import Discretion
from dfal_workers.data.profile.extremes import Extremes, SiteFigures
from dfal_workers.data.profile.sample import TARGET, Sample
from dfal_workers.data.profile.spellings import Tally, are_apart

_LARGEST_CODE = 9
"""Two values that are not single digits, such as years or doses, are rather quantities."""


def code_pairs(
    sample: Sample, position: int, discretion: Discretion | None
) -> tuple[Extremes, frozenset[int]]:
    """The features that hold two codes, scored by their sum, and those that hold more values."""
    is_feature = sample.columns != TARGET
    columns = sample.columns[is_feature]
    values = sample.values[is_feature]
    low = np.fmin.reduce(values, axis=1)
    high = np.fmax.reduce(values, axis=1)
    at_low, at_high = ((values == end[:, None]).sum(axis=1) for end in (low, high))
    is_varied = at_low + at_high < np.isfinite(values).sum(axis=1)
    are_whole = (low == np.rint(low)) & (high == np.rint(high))
    are_small = (low >= -_LARGEST_CODE) & (high <= _LARGEST_CODE)
    is_pair = ~is_varied & (low < high) & are_whole & are_small
    if discretion is not None:
        is_pair &= np.minimum(at_low, at_high) >= discretion.min_count
    low, high, at_low, at_high = (each[is_pair] for each in (low, high, at_low, at_high))
    pairs = Extremes.of(position, columns[is_pair], at_low + at_high, low + high, low, at_low)
    return pairs, frozenset(columns[is_varied].tolist())


def doubts_about_codes(
    pairs: Extremes,
    varied: frozenset[int],
    title_of: Callable[[int], str],
    nodes: Mapping[int, str],
) -> Iterator[tuple[str, str]]:
    """Each is a column's title and a warning."""
    tests = pairs.column_count * (len(nodes) - 1)
    for column, sites in pairs.spanning(1):
        largest, *others = tallies = list(map(_tally, sites))
        if column in varied or not any(are_apart(largest, other, tests) for other in others):
            continue
        each = (Codings.of(list(one.counts), one.position, nodes[one.position]) for one in tallies)
        title = title_of(column)
        advice = "it is fitted as a quantity, so recode it if the two values mean the same at all"
        yield title, f"{reduce(Codings.merge, each).difference(title)}; {advice}"


def _tally(site: SiteFigures) -> Tally:
    low, at_low = map(int, site.details)
    counts: dict[Key, int] = {low: at_low, int(site.score) - low: site.rows - at_low}
    return Tally(site.position, counts)
