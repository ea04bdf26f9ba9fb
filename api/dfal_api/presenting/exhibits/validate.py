"""The tables and figures of `validate`."""

from collections.abc import Iterator, Mapping

from dfal.csv_text import csv_text
from dfal.result.validation import Interval, RiskAtTime, RiskGroup, ValidationResult
from dfal_api.presenting.exhibits.base import COLOURS, Exhibit, Figure
from dfal_api.presenting.wording import METRICS
from dfal_workers.commands.text import number
from dfal_workers.model.losses import LOSSES

_OF_CALIBRATION = {
    "observed_over_expected": "observed/expected",
    "calibration_slope": "slope",
    "calibration_intercept": "intercept",
}
_MOST_PLOTS = 6
"""Of the latest times. The CSV has the groups at all."""
_CSV_HEADER = ["site", "time", "group", "rows", "measure", "value"]
_CSV_HEADER += ["standard_error", "lower", "upper"]


def title(result: ValidationResult) -> str:
    loss = LOSSES.get(result.loss)
    model = f"{loss.title.partition(' (')[0]} model" if loss else "Model"
    subject = f"{model} of {result.target}" if result.target else model
    if not (sites := result.site_rows):
        return f"{subject}, not validated."
    where = f"{len(sites):,} sites" if len(sites) > 1 else "1 site"
    return f"{subject}, validated on {sum(sites.values()):,} rows at {where}."


def exhibits(result: ValidationResult) -> list[Exhibit]:
    shown = []
    if scores := [name for name in result.metrics if name not in _OF_CALIBRATION]:
        shown.append(_by_site(result, "Scores", scores, ""))
    if calibration := [name for name in _OF_CALIBRATION if name in result.metrics]:
        note = "With 95% intervals. A slope below 1 means that the predictions are too extreme."
        if "calibration_intercept" in calibration:
            note += " An intercept above 0 means that they are too low."
        shown.append(_by_site(result, "Calibration", calibration, note))
    if result.calibration:
        loss = LOSSES.get(result.loss)
        quantity = "risk" if loss and loss.link == "logit" else "mean"
        shown.append(_groups(f"Calibration by predicted {quantity}", result.calibration, quantity))
    if result.risks:
        shown.append(_risks(result.risks))
        for time, risk in list(result.risks.items())[-_MOST_PLOTS:]:
            shown.append(_groups(f"Calibration at the time {time}", risk.groups, "risk"))
    return shown


def _sites(
    result: ValidationResult,
) -> Iterator[tuple[str | None, int, Mapping[str, float | None], Mapping[str, Interval]]]:
    """The name, rows, metrics and intervals of all sites together, and then of each."""
    rows = result.site_rows or {}
    yield None, sum(rows.values()), result.metrics, result.intervals
    for site, metrics in (result.site_metrics or {}).items():
        yield site, rows.get(site, 0), metrics, (result.site_intervals or {}).get(site, {})


def _by_site(result: ValidationResult, heading: str, names: list[str], note: str) -> Exhibit:
    table = [["site", "rows", *((METRICS | _OF_CALIBRATION).get(name, name) for name in names)]]
    of_sites = {name for own in (result.site_metrics or {}).values() for name in own}
    for site, rows, metrics, intervals in _sites(result):
        reported = names if site is None else of_sites
        is_only_site = site is not None and len(result.site_rows or ()) == 1
        if not is_only_site and (site is None or not of_sites.isdisjoint(names)):
            cells = [
                _metric(name, metrics.get(name), intervals.get(name)) if name in reported else ""
                for name in names
            ]
            table.append([site or "all", f"{rows:,}", *cells])
    return Exhibit(title=heading, table=table, note=note)


def _metric(name: str, value: float | None, interval: Interval | None) -> str:
    """Those without a unit get equally many decimals, so that they line up."""

    def text(figure: float | None) -> str:
        return number(figure, 4) if figure is None or name == "rmse" else f"{figure:z.3f}"

    if interval is None or interval.lower is None:
        return text(value)
    return f"{text(value)} ({text(interval.lower)} to {text(interval.upper)})"


def _risks(risks: dict[str, RiskAtTime]) -> Exhibit:
    table = [["time", "rows", "predicted", "observed", "95% interval", "observed/expected"]]
    for time, risk in risks.items():
        ratio = _metric("observed_over_expected", risk.observed_over_expected, risk.ratio_interval)
        table.append([time, *_cells(risk), ratio])
    note = "The observed risk is 1 less the Kaplan-Meier estimate of survival."
    return Exhibit(title="Risk of an event by each time", table=table, note=note)


def _groups(heading: str, groups: list[RiskGroup], quantity: str) -> Exhibit:
    table = [["group", "rows", "predicted", "observed", "95% interval"]]
    table += [[str(place), *_cells(group)] for place, group in enumerate(groups, 1)]
    note = "The groups of a calibrated model lie on the diagonal, where observed equals predicted."
    return Exhibit(title=heading, table=table, note=note, figure=_plot(groups, quantity))


def _cells(group: RiskGroup) -> list[str]:
    bounds = "-" if group.lower is None else f"{number(group.lower, 4)} to {number(group.upper, 4)}"
    return [f"{group.rows:,}", number(group.predicted, 4), number(group.observed, 4), bounds]


def _plot(groups: list[RiskGroup], quantity: str) -> Figure | None:
    points = [
        (each.predicted, each.observed, each.lower, each.upper)
        for each in groups
        if each.predicted is not None and each.observed is not None
    ]
    if not points:
        return None
    figures = [figure for point in points for figure in point if figure is not None]
    ends = [0.0 if quantity == "risk" else min(figures), max(figures)]
    diagonal = {
        "name": "perfect calibration",
        "x": ends,
        "y": ends,
        "mode": "lines",
        "line": {"color": "#8a8f98", "dash": "dash", "width": 1},
        "hoverinfo": "skip",
    }
    markers = {
        "name": "groups, with 95% intervals",
        "x": [x for x, *_ in points],
        "y": [y for _, y, *_ in points],
        "mode": "markers",
        "marker": {"color": COLOURS[0], "size": 8},
        "error_y": {
            "type": "data",
            "array": [0 if upper is None else upper - y for _, y, _, upper in points],
            "arrayminus": [0 if lower is None else y - lower for _, y, lower, _ in points],
            "color": COLOURS[0],
            "thickness": 1.5,
        },
        "hovertemplate": "predicted %{x:.4g}, observed %{y:.4g}<extra></extra>",
    }
    layout = {
        "xaxis": {"title": {"text": f"Predicted {quantity}"}},
        "yaxis": {"title": {"text": f"Observed {quantity}"}},
        "height": 420,
    }
    return Figure(traces=[diagonal, markers], layout=layout)


def as_csv(result: ValidationResult) -> str:
    """A row for each figure. An empty site, time or group stands for all."""
    lines: list[list[object]] = []
    for site, rows, metrics, intervals in _sites(result):
        for name, value in metrics.items():
            lines.append([site, None, None, rows, name, value, *_bounds(intervals.get(name))])
    for place, group in enumerate(result.calibration or (), 1):
        lines += _group_lines(None, place, group)
    for time, risk in (result.risks or {}).items():
        lines += _group_lines(time, None, risk)
        ratio = "observed_over_expected", risk.observed_over_expected, *_bounds(risk.ratio_interval)
        lines.append([None, time, None, risk.rows, *ratio])
        for place, group in enumerate(risk.groups, 1):
            lines += _group_lines(time, place, group)
    return csv_text(_CSV_HEADER, lines)


def _bounds(interval: Interval | None) -> list[float | None]:
    interval = interval or Interval()
    return [interval.standard_error, interval.lower, interval.upper]


def _group_lines(time: str | None, place: int | None, group: RiskGroup) -> list[list[object]]:
    keys: list[object] = [None, time, place, group.rows]
    return [
        [*keys, "predicted", group.predicted, None, None, None],
        [*keys, "observed", group.observed, None, group.lower, group.upper],
    ]
