"""Classes, levels and site names, where 1, 1.0 and +1 are one value, as are Yes and yes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dfal_workers.arrays import Indices, Mask
from dfal_workers.data.names import fold, tidy
from dfal_workers.data.source import Label, Options

Key = int | float | str
Selector = slice | Indices | Mask

MISSING = ("", "NA", "na", "NaN", "nan", "NAN", "null", "Null", "NULL", "?")
_INTEGER = re.compile(r"[+-]?[0-9]{1,40}")
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|[+-]?[0-9]+,[0-9]{1,2}")
_FLAGS = {"false": 0, "true": 1}


def label_key(value: Label, match_case: bool = False) -> Key:
    if isinstance(value, str):
        text = fold(value).replace("−", "-")
        if text in _FLAGS:
            return _FLAGS[text]
        if _INTEGER.fullmatch(text):
            return int(text)
        if not _DECIMAL.fullmatch(text) or math.isinf(number := float(text.replace(",", "."))):
            return tidy(value) if match_case else text
        value = number
    return int(value) if isinstance(value, int) or value.is_integer() else value


def key_order(key: Key) -> tuple[bool, Key]:
    """Numbers by size, then words by alphabet."""
    return isinstance(key, str), key


def label_text(label: Label) -> str:
    return str(label).lower() if isinstance(label, bool) else str(label)


def _spelling(value: Label, key: Key) -> Label:
    if isinstance(value, str):
        text = tidy(value)
        if isinstance(key, str) or re.fullmatch(r"0[0-9]+", text):
            return text
        return bool(key) if text.lower() in _FLAGS else key
    return value if isinstance(value, bool) else key


@dataclass(frozen=True)
class Labels:
    codes: Indices
    """For each row a position in `keys`, or -1 where the value is missing."""
    keys: list[Key]
    spellings: list[Label]
    merged_case: bool = False
    """Whether values that differ only in letter case were taken as one."""

    def take(self, rows: Selector) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def counts(self) -> Indices:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.keys))


def gather_labels(values: Sequence[Label], codes: Indices, options: Options) -> Labels:
    """Merge the distinct raw `values` that mean the same. The commonest spelling is kept."""
    markers = {label_key(marker) for marker in options.missing_values}
    counts = np.bincount(codes, minlength=len(values))
    members: dict[Key, list[int]] = {}
    for position in np.argsort(-counts, kind="stable").tolist():
        value = values[position]
        blank = tidy(value) in MISSING if isinstance(value, str) else math.isnan(value)
        if not blank and not (markers and label_key(value) in markers):
            members.setdefault(label_key(value, options.match_case), []).append(position)
    keys = sorted(members, key=key_order)
    recode = np.full(len(values), -1, dtype=np.intp)
    for code, key in enumerate(keys):
        recode[members[key]] = code
    spellings = [_spelling(values[members[key][0]], key) for key in keys]
    merged_case = any(
        len({tidy(str(values[position])) for position in positions}) > 1
        for key, positions in members.items()
        if isinstance(key, str)
    )
    return Labels(recode[codes], keys, spellings, merged_case)
