"""The tables and figures of `survival`."""

from collections.abc import Iterator

from dfal.csv_text import csv_text
from dfal.result.survival import Curve, LogRank, SurvivalAt, SurvivalResult
from dfal_api.presenting.exhibits.base import Exhibit
from dfal_api.presenting.exhibits.survival_figure import MOST_DRAWN, survival_figure
from dfal_workers.commands.text import number

_INTERVAL = "95% interval"
_COLUMNS = ["group", "quantity", "time", "value", "lower", "upper", "at_risk", "events"]


def title(result: SurvivalResult) -> str:
    groups = f" by {' and '.join(result.by)}" if result.by else ""
    return f"Kaplan-Meier survival{groups}"


def exhibits(result: SurvivalResult) -> list[Exhibit]:
    if not result.curves:
        return []
    test = [] if result.log_rank is None else [_log_rank(result.log_rank, _heading(result))]
    return [_curves(result), _at_times(result), *test]


def _heading(result: SurvivalResult) -> str:
    return result.by[0] if len(result.by) == 1 else "group"


def _count(count: float) -> str:
    return f"{count:,}" if isinstance(count, int) else number(count)


def _curves(result: SurvivalResult) -> Exhibit:
    curves = result.curves
    rows = [
        [name, _count(curve.rows), _count(curve.events), *_median(curve)]
        for name, curve in curves.items()
    ]
    notes = []
    if any("NR" in cell for row in rows for cell in row[-2:]):
        notes.append("NR: not reached.")
    if any(curve.steps.thinned for curve in curves.values()):
        notes.append("The result keeps a sample of a long curve's steps. All figures are exact.")
    if len(curves) > MOST_DRAWN:
        notes.append(f"A report draws the first {MOST_DRAWN} groups.")
    return Exhibit(
        title="Survival curves",
        table=[[_heading(result), "rows", "events", "median", _INTERVAL], *rows],
        note=" ".join(notes),
        figure=survival_figure(result),
    )


def _median(curve: Curve) -> list[str]:
    times = curve.median, curve.median_lower, curve.median_upper
    median, lower, upper = ("NR" if time is None else number(time) for time in times)
    has_band = any(limit is not None for limit in curve.steps.lower)
    return [median, f"{lower} to {upper}" if has_band else "-"]


def _at_times(result: SurvivalResult) -> Exhibit:
    rows = [
        [name, time, _count(at.at_risk), *_survival(at)]
        for name, curve in result.curves.items()
        for time, at in curve.at.items()
    ]
    header = [_heading(result), "time", "at risk", "survival", _INTERVAL]
    is_beyond = any(row[3] == "-" for row in rows)
    note = "There is no estimate beyond a group's follow-up." if is_beyond else ""
    return Exhibit(title="Survival over time", table=[header, *rows], note=note)


def _survival(at: SurvivalAt) -> list[str]:
    return [
        "-" if at.survival is None else f"{at.survival:.3f}",
        "-" if at.lower is None else f"{at.lower:.3f} to {at.upper:.3f}",
    ]


def _log_rank(test: LogRank, heading: str) -> Exhibit:
    rows = [
        [name, _count(observed), f"{test.expected[name]:,.1f}"]
        for name, observed in test.observed.items()
    ]
    note = "These rows cannot support the test."
    if test.statistic is not None:
        degrees = f"{test.degrees_of_freedom} degree{'s' * (test.degrees_of_freedom != 1)}"
        p = "< 1e-300" if test.p_value == 0 else f"= {number(test.p_value, 2)}"
        note = f"Chi-square {number(test.statistic, 4)} on {degrees} of freedom, p {p}."
    table = [[heading, "events", "expected"], *rows]
    return Exhibit(title="Log-rank test", table=table, note=note)


def as_csv(result: SurvivalResult) -> str:
    """A line for each figure, which `quantity` names."""
    lines = [[line.get(column) for column in _COLUMNS] for line in _lines(result)]
    return csv_text(_COLUMNS, lines)


def _lines(result: SurvivalResult) -> Iterator[dict[str, object]]:
    if (test := result.log_rank) is not None:
        for key in ("statistic", "degrees_of_freedom", "p_value"):
            yield {"quantity": f"log_rank_{key}", "value": test[key]}
        for name, expected in test.expected.items():
            yield {"group": name, "quantity": "expected_events", "value": expected}
    for name, curve in result.curves.items():
        for line in _lines_of(curve):
            yield {"group": name} | line


def _lines_of(curve: Curve) -> Iterator[dict[str, object]]:
    yield {"quantity": "rows", "value": curve.rows}
    yield {"quantity": "events", "value": curve.events}
    limits = {"lower": curve.median_lower, "upper": curve.median_upper}
    yield {"quantity": "median", "value": curve.median, **limits}
    for time, at in curve.at.items():
        yield {"quantity": "survival", "time": time, "value": at.survival, **dict(at)}
    steps = curve.steps
    for k, survival in enumerate(steps.survival):
        others = {key: steps[key][k] for key in ("time", "lower", "upper", "at_risk", "events")}
        yield {"quantity": "step", "value": survival, **others}
