"""A forest plot: a square and a line for each site, and a diamond for each summary."""

import math
from typing import Any, NamedTuple

from dfal_api.presenting.exhibits.base import COLOURS, Figure, plain

_LARGEST_LOGARITHM = 700.0
"""Its exponential is still a float."""
_GREY = "#8a8f98"


class ForestLine(NamedTuple):
    """Of a coefficient."""

    label: str
    estimate: float
    lower: float
    upper: float
    weight: float = 1.0

    def shown(self, as_ratio: bool) -> list[float]:
        """The estimate and the two ends."""
        values = [self.estimate, self.lower, self.upper]
        if not as_ratio:
            return values
        return [math.exp(x) if x < _LARGEST_LOGARITHM else math.inf for x in values]


def forest_plot(
    sites: list[ForestLine], summaries: list[ForestLine], ratio: str | None
) -> Figure | None:
    """Ratios are on a log scale. None if one is too large for a float."""
    lines = [*sites, *summaries]
    if ratio and any(max(-line.lower, line.upper) >= _LARGEST_LOGARITHM for line in lines):
        return None
    heaviest = max(site.weight for site in sites)
    traces = [_square(site, y, site.weight / heaviest, bool(ratio)) for y, site in enumerate(sites)]
    places = [len(sites) + 0.5 + k for k in range(len(summaries))]
    for summary, y, colour in zip(summaries, places, COLOURS[1:], strict=False):
        traces.append(_diamond(summary, y, colour, bool(ratio)))
    no_effect = 1 if ratio else 0
    ends = [end for line in lines for end in (line.lower, line.upper, 0.0)]
    margin = 0.05 * (max(ends) - min(ends))
    per_unit = math.log10(math.e) if ratio else 1.0  # Plotly takes a log axis's range in decades.
    layout = {
        "height": 110 + 26 * len(lines),
        "xaxis": {
            "title": {"text": f"{ratio or 'estimate'} (95% interval)"},
            "type": "log" if ratio else "linear",
            "range": [per_unit * (min(ends) - margin), per_unit * (max(ends) + margin)],
            "minorloglabels": "complete",
            "zeroline": False,
        },
        "yaxis": {
            "tickvals": [*range(len(sites)), *places],
            "ticktext": [plain(line.label) for line in lines],
            "range": [len(lines) + 0.2, -0.7],
            "showgrid": False,
            "zeroline": False,
        },
        "shapes": [
            {"type": "line", "x0": no_effect, "x1": no_effect, "yref": "paper", "y0": 0, "y1": 1}
            | {"line": {"color": _GREY, "width": 1, "dash": "dash"}}
        ],
    }
    return Figure(traces=traces, layout=layout)


def _square(site: ForestLine, y: float, share: float, as_ratio: bool) -> dict[str, Any]:
    """Its area grows with the site's weight."""
    estimate, lower, upper = site.shown(as_ratio)
    side = 4 + 9 * math.sqrt(share)
    return {
        "name": plain(site.label),
        "x": [lower, estimate, upper],
        "y": [y] * 3,
        "mode": "lines+markers",
        "line": {"color": COLOURS[0], "width": 1.5},
        "marker": {"symbol": "square", "size": [0, side, 0], "opacity": 1, "line": {"width": 0}},
        "hoverinfo": "x+name",
    }


def _diamond(summary: ForestLine, y: float, colour: str, as_ratio: bool) -> dict[str, Any]:
    estimate, lower, upper = summary.shown(as_ratio)
    return {
        "name": summary.label,
        "x": [lower, estimate, upper, estimate, lower],
        "y": [y, y - 0.3, y, y + 0.3, y],
        "mode": "lines",
        "fill": "toself",
        "fillcolor": colour,
        "line": {"color": colour, "width": 1},
        "hoveron": "points",
        "hoverinfo": "x+name",
    }
