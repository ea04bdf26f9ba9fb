"""Working on a host's nodes side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

N = TypeVar("N")
T = TypeVar("T")

_WORTH_A_THREAD = 500_000
"""Entries a node. Below this, handing work to a thread costs more than the work."""


class Threads:
    def __init__(self, count: int, entries: Sequence[int]) -> None:
        self._pool = None
        if min(count, len(entries)) > 1 and sum(entries) > _WORTH_A_THREAD * len(entries):
            self._pool = ThreadPoolExecutor(count, "dfal-node")

    def map(self, work: Callable[[N], T], nodes: Iterable[N]) -> Iterator[T]:
        return (map if self._pool is None else self._pool.map)(work, nodes)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
