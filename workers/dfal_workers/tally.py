"""What nodes add up along the spanning tree."""

from dataclasses import dataclass, field
from typing import Any, Protocol, Self


class Mergeable(Protocol):
    def merge(self, other: Self) -> Self: ...


@dataclass
class Tally:
    sums: dict[str, Any] = field(default_factory=dict)
    peaks: dict[str, float] = field(default_factory=dict)
    each: dict[int, Any] = field(default_factory=dict)
    """By node: the few things that reach the driver unsummed."""

    def merge(self, other: "Tally") -> "Tally":
        sums, peaks = dict(self.sums), dict(self.peaks)
        for key, value in other.sums.items():
            sums[key] = sums[key] + value if key in sums else value
        for key, value in other.peaks.items():
            peaks[key] = max(peaks.get(key, value), value)
        return Tally(sums, peaks, self.each | other.each)
