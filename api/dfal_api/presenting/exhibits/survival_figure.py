"""Survival curves as a journal prints them: steps, bands, and the numbers at risk below."""

from typing import Any

import numpy as np

from dfal.result.survival import Curve, SurvivalResult
from dfal.studies.survival.curves import thinned
from dfal_api.presenting.exhibits.base import COLOURS, Figure, plain

MOST_DRAWN = len(COLOURS)
_MOST_BANDS = 4
"""More would hide the curves."""
_MOST_STEPS = 600
"""Of a curve. What is left out moves it by less than a pixel."""
_LONGEST_NAME = 24
_PLOT = 340
_BELOW_AXIS = 62
_LINE = 20
"""These three are in pixels."""


def survival_figure(result: SurvivalResult) -> Figure:
    curves = dict(list(result.curves.items())[:MOST_DRAWN])
    ticks = [float(time) for time in next(iter(curves.values())).numbers_at_risk]
    end = max(curve.followed_until or 0.0 for curve in curves.values()) or 1.0
    bands = []
    lines = []
    for (name, curve), colour in zip(curves.items(), COLOURS, strict=False):
        times, survival, lower, upper = _corners(curve)
        if len(curves) <= _MOST_BANDS:
            bands += _band(name, times, lower, upper, colour)
        line = _stairs(name, times, survival, {"color": colour, "width": 2})
        lines.append(line | {"hovertemplate": "%{y:.3f} at %{x}", "hoverlabel": {"namelength": -1}})
    widths = (len(_short(name)) + len(f"{curve.rows:,.0f}") // 2 for name, curve in curves.items())
    left = max(80, 16 + 7 * max(widths))
    bottom = _BELOW_AXIS + _LINE * (len(curves) + 1)
    layout = {
        "height": _PLOT + bottom,
        "margin": {"l": left, "r": 24, "t": 30, "b": bottom},
        "showlegend": len(curves) > 1,
        "xaxis": {
            "title": {"text": plain(result.target or "time"), "standoff": 8},
            "range": [-0.02 * end, 1.02 * end],
            "tickvals": ticks,
            "automargin": False,
            "zeroline": False,
        },
        "yaxis": {"title": {"text": "survival"}, "range": [0, 1.02], "tickformat": ".0%"},
        "annotations": _numbers_at_risk(curves, left),
    }
    return Figure(traces=[*bands, *lines], layout=layout)


def _corners(curve: Curve) -> list[list[Any]]:
    """Times, survival and its two limits, from 0 to the end of the known follow-up."""
    steps = curve.steps
    kept = thinned(np.array(steps.survival), _MOST_STEPS)
    has_band = any(limit is not None for limit in steps.lower)
    limit = 1.0 if has_band else None
    starts = {"time": 0.0, "survival": 1.0, "lower": limit, "upper": limit}
    times, *heights = ([start, *(steps[key][k] for k in kept)] for key, start in starts.items())
    return [[*times, curve.followed_until or 0.0], *([*each, each[-1]] for each in heights)]


def _stairs(name: str, x: list[float], y: list[float], line: dict[str, Any]) -> dict[str, Any]:
    trace = {"name": plain(name), "legendgroup": name, "x": x, "y": y, "mode": "lines"}
    return trace | {"line": line | {"shape": "hv"}}


def _band(
    name: str, times: list[float], lower: list[Any], upper: list[Any], colour: str
) -> list[dict[str, Any]]:
    """It ends where the curve falls to 0, which has no interval."""
    known = lower.index(None) if None in lower else len(lower)
    if not known:
        return []
    x = times[: known + 1]
    below, above = (
        _stairs(name, x, [*y[:known], y[known - 1]][: len(x)], {"width": 0})
        | {"showlegend": False, "hoverinfo": "skip"}
        for y in (lower, upper)
    )
    red, green, blue = bytes.fromhex(colour[1:])
    return [below, above | {"fill": "tonexty", "fillcolor": f"rgba({red}, {green}, {blue}, 0.16)"}]


def _numbers_at_risk(curves: dict[str, Curve], margin: int) -> list[dict[str, Any]]:
    def text(words: str, line: int, **more: Any) -> dict[str, Any]:
        place = {"yref": "paper", "y": 0, "yanchor": "top", "yshift": -_BELOW_AXIS - _LINE * line}
        return {"text": words, "showarrow": False, **place, **more}

    at_left = {"xref": "paper", "x": 0, "xanchor": "left", "xshift": 4 - margin}
    texts = [text("<b>Number at risk</b>", -1, **at_left)]
    for line, ((name, curve), colour) in enumerate(zip(curves.items(), COLOURS, strict=False)):
        texts.append(text(plain(_short(name)), line, font={"color": colour}, **at_left))
        for time, count in curve.numbers_at_risk.items():
            texts.append(text(f"{count:,.0f}", line, x=float(time), font={"color": colour}))
    return texts


def _short(name: str) -> str:
    """Without its middle, as names of several columns differ at either end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
