"""Timing, memory and table rows."""

import math
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, Self, TypeVar

import psutil

T = TypeVar("T")
OUT = Path(__file__).parent / "out"


class Row(NamedTuple):
    work: str
    measured: str


def best_time(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The least of several runs, so the first may warm up caches."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), value


def beside(
    peer: str, ours: Callable[[], object], theirs: Callable[[], object], repeats: int = 9
) -> str:
    """They take turns, as the machine's pace drifts. Each figure is a median."""
    pairs = [(best_time(ours, 1)[0], best_time(theirs, 1)[0]) for _ in range(repeats)]
    seconds = median(own for own, _ in pairs)
    ratio = median(own / other for own, other in pairs)
    return f"{seconds:.2f} s, {ratio:.2f} times as long as {peer}"


def against(peer: str, theirs: float, ours: float) -> str:
    return f"{peer} takes {theirs:.2f} s, {theirs / ours:.1f} times as long"


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def markdown(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def converged(result: Any) -> Any:
    if result.status != "converged":
        raise RuntimeError(f"a timed run ended as {result.status}")
    return result


class PeakMemory:
    """The most that this process and its descendants held above their level at the start."""

    def __enter__(self) -> Self:
        self._idle, self.bytes, self._done = self._held(), 0, threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._done.wait(0.02):
            self.bytes = max(self.bytes, self._held() - self._idle)

    @staticmethod
    def _held() -> int:
        total, own = 0, psutil.Process()
        for process in [own, *own.children(recursive=True)]:
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
        return total
