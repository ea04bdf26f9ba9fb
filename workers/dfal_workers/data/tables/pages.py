"""Large matrices that grow in place, and give their memory back as they are rebuilt.

Dropping rows or adding columns would otherwise need room for a node's rows twice.
"""

import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dfal_workers.arrays import Array

_BLOCK_CELLS = 2**20
"""Keeps the temporary copies to 8 MB."""
_FEWEST_ROWS = 256
"""Enough to repay the cost of a block in a wide table."""
_HUGE_PAGES_FROM = 2**23
"""Bytes: four pages of 2 MB. Below that, rounding up wastes too large a share."""
_GROWTH = 1.25
"""Enough to make growing rare, with little left unused."""


class _Pages(mmap.mmap):
    """Memory that costs nothing until it is written."""


class GrowingMatrix:
    def __init__(self, width: int, expected_rows: int = 0) -> None:
        self.height = 0
        self._width = width
        self._pages = _reserve(8 * width * expected_rows)

    def append(self, block: Array) -> None:
        needed = 8 * self._width * (self.height + len(block))
        if needed > len(self._pages):
            self._grow(int(_GROWTH * needed))
        self.height += len(block)
        self.matrix()[self.height - len(block) :] = block

    def matrix(self) -> Array:
        """Append nothing while it is in use."""
        return np.ndarray((self.height, self._width), buffer=self._pages)

    def _grow(self, size: int) -> None:
        try:
            self._pages.resize(size)
            _prefer_huge(self._pages)
        except (OSError, SystemError, AttributeError):  # Not every system can remap pages.
            old = self.matrix()
            self._pages = _reserve(size)
            for rows in row_runs(*old.shape):
                self.matrix()[rows] = old[rows]
                _give_back(old, rows)


def is_paged(matrix: Any) -> bool:
    """Whether it is a `GrowingMatrix`'s, or a run of its rows."""
    dense = isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous
    return dense and isinstance(_owner(matrix), _Pages)


def rebuilt(matrix: Array, width: int, convert: Callable[[slice], Array]) -> Array:
    """Stacks what `convert` makes of each run of rows. A paged `matrix` is spent by it."""
    if not is_paged(matrix):
        return convert(slice(None))
    result = GrowingMatrix(width, len(matrix))
    for rows in row_runs(len(matrix), max(width, matrix.shape[1])):
        result.append(convert(rows))
        _give_back(matrix, rows)
    return result.matrix()


def row_runs(height: int, width: int) -> list[slice]:
    step = max(_FEWEST_ROWS, _BLOCK_CELLS // max(1, width))
    return [slice(at, min(at + step, height)) for at in range(0, height, step)]


def _reserve(size: int) -> _Pages:
    private = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
    try:
        return _prefer_huge(_Pages(-1, max(size, 1), **private))
    except OSError:
        raise MemoryError(f"there is no room for {size} bytes of rows") from None


def _prefer_huge(pages: _Pages) -> _Pages:
    if len(pages) >= _HUGE_PAGES_FROM:
        with suppress(OSError, AttributeError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


def _owner(matrix: Any) -> Any:
    while isinstance(matrix, np.ndarray):
        matrix = matrix.base
    return matrix


def _give_back(matrix: Array, rows: slice) -> None:
    """Only whole pages, as the rows on either side may be another node's."""
    pages = _owner(matrix)
    first = matrix.ctypes.data - np.frombuffer(pages, np.uint8, 1).ctypes.data
    start, stop = (first + 8 * matrix.shape[1] * row for row in (rows.start, rows.stop))
    start = start + -start % mmap.PAGESIZE
    stop = stop - stop % mmap.PAGESIZE
    if start < stop and hasattr(mmap, "MADV_DONTNEED"):
        pages.madvise(mmap.MADV_DONTNEED, start, stop - start)
