"""Strata: the combinations of some columns' values that occur, at a site and over all sites."""

from collections.abc import Sequence

import numpy as np

from dfal_workers.arrays import Indices
from dfal_workers.data.cells.labels import Labels, label_text
from dfal_workers.data.cells.levels import LevelIndex, Levels, agreed_levels, site_levels
from dfal_workers.data.source import Label
from dfal_workers.errors import InputError, option
from dfal_workers.records import Record
from dfal_workers.replies import by_key

Stratum = tuple[Label, ...]
"""A value for each column."""


class FoundStrata(Record):
    """Those that some sites hold, without any count."""

    levels: tuple[Levels, ...]
    """Of each column."""
    strata: frozenset[Stratum]

    @classmethod
    def at_site(cls, columns: Sequence[Labels], position: int) -> "FoundStrata":
        levels = tuple(site_levels(labels, position, counted=False) for labels in columns)
        rows, _ = combinations([labels.codes for labels in columns])
        values = ([labels.spellings[code] for code in labels.codes[rows]] for labels in columns)
        return cls(levels, frozenset(zip(*values, strict=True)))

    def merge(self, other: "FoundStrata") -> "FoundStrata":
        if len(self.levels) != len(other.levels):
            raise InputError(f"all nodes must have the same number of {option('strata')} columns")
        merge_levels = by_key(lambda first, second: first.merge(second))
        levels = tuple(map(merge_levels, self.levels, other.levels))
        return FoundStrata(levels, self.strata | other.strata)

    def agreed(self, match_case: bool) -> list[Stratum]:
        """In the order of the first column's levels, then the second's, and so on."""
        levels = [[level.spelling for level in agreed_levels(each)] for each in self.levels]
        indexes = [LevelIndex(each, match_case) for each in levels]
        places = {tuple(map(LevelIndex.position, indexes, stratum)) for stratum in self.strata}
        return [
            tuple(own[place] for own, place in zip(levels, stratum, strict=True))
            for stratum in sorted(places)
        ]


def combinations(codes: Sequence[Indices]) -> tuple[Indices, Indices]:
    """A row for each combination of codes from −1 up, and each row's combination."""
    rows = np.zeros(0, dtype=np.intp)
    numbers = np.zeros(len(codes[0]), dtype=np.intp)
    for column in codes:
        pairs = numbers * (column.max(initial=0) + 2) + (column + 1)
        _, rows, numbers = np.unique(pairs, return_index=True, return_inverse=True)
    return rows, numbers


def stratum_name(columns: Sequence[str], stratum: Stratum) -> str:
    """`III` for one column, and `stage=III, sex=f` for more."""
    if len(stratum) == 1:
        return label_text(stratum[0])
    pairs = zip(columns, stratum, strict=True)
    return ", ".join(f"{column}={label_text(value)}" for column, value in pairs)


def column_levels(strata: Sequence[Stratum]) -> list[list[Label]]:
    return [list(dict.fromkeys(values)) for values in zip(*strata, strict=True)]


def row_strata(columns: Sequence[Labels], strata: Sequence[Stratum], match_case: bool) -> Indices:
    """Each row's position among the `strata`. It is −1 if a value is missing or none fits."""
    indexes = [LevelIndex(levels, match_case) for levels in column_levels(strata)]
    places = {
        tuple(map(LevelIndex.position, indexes, stratum)): place
        for place, stratum in enumerate(strata)
    }
    codes = [
        np.append(index.positions(labels), -1)[labels.codes]
        for index, labels in zip(indexes, columns, strict=True)
    ]
    rows, numbers = combinations(codes)
    found = zip(*(column[rows].tolist() for column in codes), strict=True)
    return np.array([places.get(each, -1) for each in found], dtype=np.intp)[numbers]
