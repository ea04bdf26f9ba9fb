"""A column of labels, put together from pieces.

Files agree on their values as sites do, so the levels do not depend on how they are dealt to nodes.
"""

import numpy as np

from dfal_workers.arrays import Indices, Mask
from dfal_workers.data.labels import Key, Labels, Purpose, gather_labels
from dfal_workers.data.levels import LevelIndex, Levels, agreed_levels, site_levels
from dfal_workers.data.source import Options
from dfal_workers.data.storage.base import Stored


class _FileLabels:
    def __init__(self, typed: bool) -> None:
        self.typed, self.places = typed, dict[str, int]()
        self.codes: list[Indices] = []
        self.kept: list[Mask] = []

    def labels(self, options: Options, purpose: Purpose) -> Labels:
        codes = np.concatenate(self.codes).astype(np.intp)
        labels = gather_labels(list(self.places), codes, options, purpose, self.typed)
        return labels.take(np.concatenate(self.kept))


class JoinedLabels:
    def __init__(self) -> None:
        self._files: dict[Stored, _FileLabels] = {}

    def add(self, file: Stored, spellings: tuple[list[str], Indices, bool], kept: Mask) -> None:
        values, codes, typed = spellings
        own = self._files.setdefault(file, _FileLabels(typed))
        places = [own.places.setdefault(value, len(own.places)) for value in values]
        own.codes.append(np.array(places, dtype=np.min_scalar_type(len(own.places)))[codes])
        own.kept.append(kept)

    def labels(self, options: Options, purpose: Purpose) -> Labels:
        each = [own.labels(options, purpose) for own in self._files.values()]
        return each[0] if len(each) == 1 else _agreed(each, options.match_case)


def _agreed(files: list[Labels], match_case: bool) -> Labels:
    levels: Levels = {}
    for position, labels in enumerate(files):
        for pair, level in site_levels(labels, position, counted=False).items():
            levels[pair] = levels[pair].merge(level) if pair in levels else level
    spellings = [level.spelling for level in agreed_levels(levels)]
    index = LevelIndex(spellings, match_case)
    pairs: dict[int, tuple[Key, str]] = {}
    for pair in levels:
        pairs.setdefault(index.find(*pair), pair)
    codes = [np.append(index.positions(labels), -1)[labels.codes] for labels in files]
    return Labels(
        np.concatenate([np.empty(0, dtype=np.intp), *codes]),
        [pairs[place][0] for place in range(len(spellings))],
        [pairs[place][1] for place in range(len(spellings))],
        spellings,
        any(labels.merged_case for labels in files),
    )
