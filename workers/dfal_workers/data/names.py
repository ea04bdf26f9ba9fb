"""Column names, matched whatever their letter case, stray spaces or Unicode form."""

import difflib
import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache

from dfal_workers.errors import InputError, option

_INVISIBLE = dict.fromkeys([0x00, 0x200B, 0xFEFF])
_INDEX = re.compile(r"0|[1-9][0-9]{0,17}")


def tidy(text: str) -> str:
    """The spelling that is shown."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(text: str) -> str:
    """The spelling that is compared."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def as_index(name: str) -> int | None:
    return int(name) if _INDEX.fullmatch(name) else None


class Names:
    """Distinct names in order. A range stands for numbered columns, at no cost per column."""

    def __init__(self, listed: tuple[str, ...] | range) -> None:
        self.listed = listed

    def __len__(self) -> int:
        return len(self.listed)

    def __getitem__(self, position: int) -> str:
        return str(self.listed[position])

    def __iter__(self) -> Iterator[str]:
        return map(str, self.listed)

    def __reduce__(self) -> tuple[type["Names"], tuple[object]]:
        return Names, (self.listed,)

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """Folded names, except that a table with both `T` and `t` keeps them apart."""
        if isinstance(self.listed, range):
            return tuple(self)
        folded = [fold(name) for name in self.listed]
        counts = Counter(folded)
        pairs = zip(folded, self, strict=True)
        return tuple(key if counts[key] == 1 else name for key, name in pairs)

    @cached_property
    def digest(self) -> bytes:
        """Equal for the same names in any order."""
        return hashlib.sha256("\n".join(sorted(self.keys)).encode(errors="replace")).digest()

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {key: position for position, key in enumerate(self.keys)}

    def find(self, name: str) -> int | None:
        if isinstance(self.listed, range):
            index = as_index(name.strip())
            return self.listed.index(index) if index is not None and index in self.listed else None
        position = self._positions.get(name)
        if position is None:
            position = self._positions.get(tidy(name), self._positions.get(fold(name)))
        return position

    def require(self, name: str, key: str) -> int:
        position = self.find(name)
        if position is None:
            hint = self._hint(name)
            raise InputError(f"there is no column '{name}', which {option(key)} names{hint}")
        return position

    def _hint(self, name: str) -> str:
        # Only a near miss is quoted: in a file with no header, these names are a row of data.
        if isinstance(self.listed, range):
            return f"; the columns have no names but 1, 2, …, so give {option('columns')}"
        nearest = difflib.get_close_matches(fold(name), self.keys[:5000], n=1, cutoff=0.75)
        if nearest and not nearest[0][-1:].isdigit():
            return f"; did you mean '{self[self._positions[nearest[0]]]}'?"
        return f"; if the file has no header, give {option('columns')}"

    def pick(self, positions: Iterable[int]) -> "Names":
        return Names(tuple(self[position] for position in positions))


@lru_cache(maxsize=4)
def numbered(count: int, first: int = 1) -> Names:
    return Names(range(first, first + count))


def distinct(header: Iterable[str]) -> tuple[Names, dict[str, list[str]]]:
    """Rename repeats `a`, `a.1`, `a.2` as R does. Also gives each repeated name's new names."""
    names = [tidy(name) for name in header]
    taken = set(names)
    seen: set[str] = set()
    copies: dict[str, list[str]] = {}
    for position, name in enumerate(names):
        if name in seen:
            number = len(copies.setdefault(name, [])) + 1
            while f"{name}.{number}" in taken:
                number += 1
            names[position] = f"{name}.{number}"
            taken.add(names[position])
            copies[name].append(names[position])
        seen.add(name)
    return Names(tuple(names)), copies


def columns_given(count: int) -> str:
    return f"{option('columns')} has {count} names"


def some(names: Iterable[object], shown: int = 5) -> str:
    quoted = [f"'{name}'" for name in names]
    more = f" and {len(quoted) - shown} more" if len(quoted) > shown else ""
    return ", ".join(quoted[:shown]) + more
