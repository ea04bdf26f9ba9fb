"""A Cox model's risks at stated times, against those that Kaplan and Meier's estimate observes."""

from collections.abc import Sequence

import numpy as np

from dfal.driver.event_times import event_times, risk_sets
from dfal.driver.network import Network
from dfal.driver.session import finite
from dfal.result.baseline import Baseline, time_text
from dfal.result.survival import SurvivalAt
from dfal.result.validation import RiskAtTime, RiskGroup
from dfal.studies.survival.curves import Times, curve_of
from dfal.studies.validate.groups import observed_over_expected
from dfal.studies.validate.model import StoredModel, no_figure_for
from dfal_workers.arrays import Array
from dfal_workers.data import Schema
from dfal_workers.data.cells.levels import LevelIndex
from dfal_workers.data.design.strata import Stratum, column_levels
from dfal_workers.data.names import some
from dfal_workers.errors import InputError, option
from dfal_workers.protocol.risk_sets import RiskSets
from dfal_workers.protocol.validation import StratifyByRisk

_TIMES = option("times")
_FEWEST_STEPS = 3
"""A curve is only read at the stated times, so it need keep none of its steps."""


def baseline_at(model: StoredModel, times: Sequence[float]) -> Baseline:
    """Raises `InputError` unless it is stored for these times."""
    if (baseline := model.result.baseline) is None:
        raise InputError(f"the model holds no baseline hazard; fit it again, with {_TIMES}")
    if lacking := [time for time in times if time not in baseline.times]:
        stored = ", ".join(map(time_text, baseline.times))
        raise InputError(
            f"the model holds no baseline at the time {time_text(lacking[0])}; "
            f"set {_TIMES} to some of {stored}, or fit it again with that time"
        )
    return baseline


def site_for(baseline: Baseline, node: str) -> str:
    """Whose baseline applies. That of a model's only site is as good as a shared one."""
    sites = baseline.sites
    if len(sites) > 1 and node not in sites:
        raise no_figure_for(node, "baseline hazard", sites)
    return sites[0] if len(sites) == 1 else node


def log_hazards(model: StoredModel, schema: Schema, node: str, times: Sequence[float]) -> Array:
    """log H₀, with a row for each of the new rows' strata. It is NaN where the model has none."""
    baseline = baseline_at(model, times)
    site = site_for(baseline, node)
    return np.array(
        [
            [baseline.log_cumulative_hazard(site, stratum, time) for time in times]
            for stratum in _models_strata(model.schema, schema)
        ]
    )


def _models_strata(stored: Schema, schema: Schema) -> list[int]:
    """Where each of the new strata stands among the model's, or −1."""
    if not stored.stratum_values:
        return [0]
    match_case = schema.options.match_case
    indexes = [LevelIndex(levels, match_case) for levels in column_levels(stored.stratum_values)]

    def key(stratum: Stratum) -> tuple[int, ...]:
        return tuple(map(LevelIndex.position, indexes, stratum))

    places = {key(stratum): place for place, stratum in enumerate(stored.stratum_values)}
    return [places.get(key(stratum), -1) for stratum in schema.stratum_values]


def ranking_shifts(hazards: dict[int, Array]) -> dict[int, Array]:
    """log H₀ at the latest time that most baselines reach, so that rows rank by their risk then.

    Only the differences matter, so they are taken about their mean.
    """
    if not hazards:
        return {}
    every = np.vstack(list(hazards.values()))
    known = np.isfinite(every)
    time = every.shape[1] - 1 - int(known.sum(axis=0)[::-1].argmax())
    if not known[:, time].any():
        return {}
    values = every[known[:, time], time]
    lowest = values.min() - values.mean()
    return {
        node: np.nan_to_num(own[:, time] - values.mean(), nan=0.0, neginf=lowest)
        for node, own in hazards.items()
    }


def compare_risks(
    network: Network, edges: Array, hazards: dict[int, Array], stated: list[float], whole: bool
) -> dict[str, RiskAtTime]:
    """`stated` ascends. There are intervals if the weights are `whole` numbers.

    The sites' strata are the groups afterwards, so no refit can follow.
    """
    times = Times(event_times(network), stated)
    expected = network.total(StratifyByRisk(edges, hazards))
    sets = risk_sets(network, times.grid, times.counted, len(edges) + 1)

    def compared(groups: slice) -> list[RiskGroup]:
        """Of these groups' rows together, at each time."""
        pooled = RiskSets(*(each[groups].sum(axis=0)[None] for each in vars(sets).values()))
        curve = curve_of(pooled, 0, times, whole, _FEWEST_STEPS)
        risks = expected.risks[groups].sum(axis=0) / pooled.rows[0]
        rows = round(expected.rows[groups].sum())
        return [_group(rows, *pair) for pair in zip(risks, curve.at.values(), strict=True)]

    by_group = [compared(slice(k, k + 1)) for k in np.flatnonzero(expected.rows)]
    found = {}
    for time, overall, *groups in zip(stated, compared(slice(None)), *by_group, strict=True):
        ratio = observed_over_expected(overall)
        found[time_text(time)] = RiskAtTime(
            **overall.model_dump(),
            observed_over_expected=ratio.value,
            ratio_interval=ratio.interval,
            groups=groups,
        )
    return found


def _group(rows: int, predicted: float, at: SurvivalAt) -> RiskGroup:
    def risk(survival: float | None) -> float | None:
        return None if survival is None else 1 - survival

    # Greenwood's variance is 0 before the first event, which is no ground for certainty.
    has_interval = at.survival != 1
    return RiskGroup(
        rows=rows,
        predicted=finite(predicted),
        observed=risk(at.survival),
        lower=risk(at.upper) if has_interval else None,
        upper=risk(at.lower) if has_interval else None,
    )


def doubts_about(risks: dict[str, RiskAtTime]) -> list[str]:
    doubts = []
    if times := [time for time, each in risks.items() if each.predicted is None]:
        doubts.append(
            f"there is no predicted risk at {some(times)}: for some rows' site and stratum, the "
            f"model stores no baseline then; leave them out with {option('where')}, "
            f"or choose earlier {_TIMES}"
        )
    if times := [time for time, each in risks.items() if each.observed is None]:
        doubts.append(f"there is no observed risk at {some(times)}, as no row is followed so long")
    return doubts
