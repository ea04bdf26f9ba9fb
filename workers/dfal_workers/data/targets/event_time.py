"""The time until an event or until censoring. It is scored by Harrell's concordance.

Only the order of a node's times matters. `data.design.ranks` says how y holds it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data.cells.labels import label_key
from dfal_workers.data.cells.levels import site_levels
from dfal_workers.data.design.follow_up import FollowUp, tied_times
from dfal_workers.data.design.ranks import ranked
from dfal_workers.data.design.rows import Rows
from dfal_workers.data.design.schema import Schema
from dfal_workers.data.names import some
from dfal_workers.data.profile.discretion import Discretion
from dfal_workers.data.source import Label, Options, Source
from dfal_workers.data.survey import Survey
from dfal_workers.data.targets import outcomes, ranking
from dfal_workers.data.targets.base import (
    Fitted,
    Predicted,
    Scored,
    ScoreSums,
    Strata,
    Target,
    TargetCoding,
    TargetColumn,
)
from dfal_workers.data.targets.count import Count
from dfal_workers.data.targets.number import within_range
from dfal_workers.errors import InputError, MessageError, option

_CODINGS: tuple[tuple[Label, Label], ...] = (0, 1), (1, 2), ("no", "yes")
"""Censored, then the event. 1 and 2 is R's."""
_LARGEST_EXPONENT = 690.0
"""e⁷⁰⁹ is the largest float. The rest is room for rows that differ from the average."""


class EventTime(Target):
    name = "event time"
    own_baseline = True
    separated = "the events from those still at risk"
    absorbed = (
        "constant within each site, stratum or risk set that has an event, "
        "so the baseline hazards take it up"
    )

    def required(self) -> dict[str, str]:
        return {"event": "a column of 0 and 1"}

    def refused(self, loss: str) -> dict[str, str]:
        fault = f"the loss '{loss}' takes no {option('intercept')} for each site"
        return {"per-site intercepts": f"{fault}: each site already has its own baseline"}

    def read(self, column: TargetColumn) -> Array:
        return Count().read(column)

    def report(
        self, survey: Survey, rows: Rows, source: Source, discretion: Discretion | None
    ) -> Survey:
        events = rows.events
        assert events is not None
        survey = replace(survey, codings=outcomes.codings_of(events, source))
        if source.options.positive is None:
            levels = site_levels(events, source.position, counted=False)
            if len(levels) > 2:
                raise InputError(f"{source.title}: {_unclear_event(source.options)}")
            survey = replace(survey, outcomes=levels)
        return outcomes.with_counts(survey, events, rows, source, discretion)

    def agree(self, survey: Survey, options: Options) -> TargetCoding:
        event = _event(survey, options)
        return TargetCoding(event=event, warnings=list(_doubts(survey, options, event)))

    def encode_with_follow_up(
        self, rows: Rows, source: Source, schema: Schema
    ) -> tuple[Array, FollowUp]:
        assert rows.events is not None
        positive = source.options.positive or [schema.event or 1]
        events = outcomes.is_among(rows.events, positive, source)
        times = self.encode(rows, source, schema)
        height = len(times)
        both = times if rows.entries is None else np.append(times, rows.entries)
        distinct, places = tied_times(both)
        ends = places[:height]
        starts = None if rows.entries is None else places[height:]
        if starts is not None and (starts >= ends).any():
            raise InputError(
                f"{source.title}: in some row, column '{source.options.entry}' differs from the "
                f"time only by rounding; round both, or leave it out with {option('where')}"
            )
        strata = _strata(rows, schema)
        entries = None if starts is None else distinct[starts]
        follow_up = FollowUp(distinct[ends], events, entries, strata)
        return ranked(events, ends, starts, strata), follow_up

    def strata(self, schema: Schema, has_intercept: bool) -> Strata:
        """Censored rows, which no fit needs, and events."""
        return Strata(2, needed=[1], called="the events")

    def stratum_of(self, y: Array) -> Indices:
        return (y > 0).astype(np.intp)

    def start(self, schema: Schema, nodes: list[str], weigh: Callable[[], Array]) -> Array:
        _, events = weigh()
        if not events:
            raise InputError(
                f"column '{schema.options.event}' has no event at node {some(nodes)}, "
                "so there is nothing to fit"
            )
        return np.zeros(1)

    def score_sums(self, rows: Scored) -> ScoreSums:
        """Concordant pairs and comparable pairs, within folds, as each has an origin of its own."""
        sums = np.zeros(2)
        for fold in np.unique(rows.folds):
            own = rows.folds == fold
            sums += ranking.concordant_pairs(rows.t[own, 0], rows.y[own], rows.weights[own])
        return ScoreSums(list(sums))

    def metrics(self, sums: list[float]) -> dict[str, float]:
        concordant, comparable = sums
        return {"concordance": concordant / comparable if comparable > 0 else math.nan}

    def predict(self, t: Array, fitted: Fitted) -> Predicted:
        origin, relative_to = _origin(fitted.mean_predictor, t)
        hazards = fitted.inverse_link(t[:, 0] - origin)
        predicted = within_range(hazards, lost=np.isinf(hazards) | (hazards == 0))
        return predicted._replace(relative_to=relative_to)

    def about_predictions(self, fitted: Fitted) -> str:
        _, relative_to = _origin(fitted.mean_predictor, np.zeros(0))
        return f"A prediction is a hazard, relative to {relative_to}."


def _strata(rows: Rows, schema: Schema) -> Indices | None:
    if not rows.strata:
        return None
    if set(map(len, schema.stratum_values)) == {len(rows.strata)}:
        positions = schema.stratum_positions(rows.strata)
        if (positions >= 0).all():
            return positions
    raise MessageError("must hold all of the site's strata", "schema.stratum_values")


def _title(options: Options) -> str:
    return f"column '{options.event}'"


def _unclear_event(options: Options) -> str:
    advice = f"list the values that mean an event under {option('positive')}"
    return f"{_title(options)} holds other values than 0 and 1, 1 and 2, or no and yes; {advice}"


def _event(survey: Survey, options: Options) -> Label | None:
    """The value that means an event at the nodes without `positive`, if there are any."""
    values = {key for key, _ in survey.outcomes}
    if not values:
        return None
    # If every 2 was dropped, the 1s that are left are still censored.
    sites = [site for site in survey.site_classes.values() if not site.listed]
    lost = {label_key(value) for site in sites for value in site.lost}
    for seen, coding in product((values | lost, values), _CODINGS):
        if seen <= set(coding):
            return coding[1]
    if survey.codings.differ:
        raise survey.codings.refusal(_title(options), may_be_quantity=False)
    raise InputError(_unclear_event(options))


def _doubts(survey: Survey, options: Options, event: Label | None) -> Iterator[str]:
    title = _title(options)
    if event == 2:
        advice = f"if it is 1, list that under {option('positive')}"
        yield f"{title} holds 1 and 2, so 2 counts as the event; {advice}"
    pooled = outcomes.pooled_outcomes(survey, options, title, event=event)
    dropping = pooled.doubts_about_dropping()
    if dropping and pooled.lacks_events:
        raise InputError("; ".join(["no row has an event", *dropping]))
    yield from dropping
    if doubt := survey.codings.doubt_about_positive(title):
        yield doubt
    strange = survey.codings.without_positive(None if event is None else label_key(event))
    if nodes := [name for names in strange.values() for name in names]:
        yield outcomes.coded_differently(title, nodes, "an event")
    yield from pooled.doubts_about_events(explained=nodes)


def _origin(typical: float | None, log_hazards: Array) -> tuple[float, str]:
    """It is 0, unless typical hazards would then be too large or too small for a float."""
    name = "the average of the fitted rows"
    if typical is None:  # The result is older than its `mean_predictor`.
        known = log_hazards[np.isfinite(log_hazards)]
        typical = float(known.mean()) if len(known) else 0.0
        name = "the average of these rows"
    if abs(typical) > _LARGEST_EXPONENT:
        return typical, name
    return 0.0, "a row whose features are all 0"
