"""A Cox model's baseline hazard."""

import math

import numpy as np

from dfal.result.base import ResultPart


class BaselineCurve(ResultPart):
    """A row with the linear predictor η survives a time with exp(−H·exp(η − centre))."""

    site: str | None
    """Null if all sites share it."""
    stratum: int
    """A position among the encoding's strata, or 0 if there are none."""
    centre: float
    """The linear predictor, with any offset, of the row whose hazard is stored."""
    cumulative_hazard: list[float | None]
    """H, at each of the times. Null past the last follow-up, or where a policy withholds it."""


class Baseline(ResultPart):
    times: list[float]
    """Ascending."""
    curves: list[BaselineCurve]
    """One for each site and stratum that has rows."""

    @property
    def sites(self) -> list[str]:
        """Those with a baseline of their own. There are none if it is shared."""
        return list(dict.fromkeys(each.site for each in self.curves if each.site is not None))

    def log_cumulative_hazard(self, site: str | None, stratum: int, time: float) -> float:
        """log H₀(time), so that a row survives with exp(−exp(log H₀ + x·β + offset)).

        H₀ itself may overflow. It gives −inf before the first event, and NaN if nothing is known
        of that site, stratum or time. A shared baseline serves any site.
        """
        if time not in self.times:
            return math.nan
        for curve in self.curves:
            if curve.site in (None, site) and curve.stratum == stratum:
                hazard = curve.cumulative_hazard[self.times.index(time)]
                if hazard is None:
                    return math.nan
                return math.log(hazard) - curve.centre if hazard > 0 else -math.inf
        return math.nan


def time_text(time: float) -> str:
    """As a key: `365`, or `0.5`."""
    return np.format_float_positional(time + 0.0, trim="-")
