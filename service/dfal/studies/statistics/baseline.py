"""A Cox model's baseline hazard, for absolute risks."""

from collections.abc import Callable, Iterator

import numpy as np

from dfal.driver.findings import Findings
from dfal.driver.problem.definition import Problem
from dfal.driver.session import finite
from dfal.result.baseline import Baseline, BaselineCurve, time_text
from dfal.studies.statistics.shared_baseline import shared_log_hazards
from dfal_workers.arrays import Array, Mask
from dfal_workers.errors import option
from dfal_workers.protocol.baseline import EstimateBaseline

LogHazards = dict[tuple[str | None, int], Array]
"""By site and stratum, as in a `SiteBaseline`. The site is None if all share the baseline."""

_LARGEST_LOG = 300.0
"""Of a stored hazard, in size. It leaves room below e⁷⁰⁹, the largest float."""
_NAMED = 5
"""Sites or strata in one warning."""


def add_baseline(problem: Problem, findings: Findings) -> None:
    """If the spec asks for it."""
    if not problem.spec.times or (model := _leading_model(problem, findings)) is None:
        return
    times = np.unique(problem.spec.times)
    coefficients = problem.layout.coefficients(model)
    centre = float(problem.columns.features.mean @ coefficients)
    if problem.data.pooled_risks is None:
        found = _of_each_site(problem, EstimateBaseline(coefficients, centre, times))
    else:
        found = shared_log_hazards(problem, coefficients, centre, times)
    curves = [_curve(site, stratum, centre, logs) for (site, stratum), logs in found.items()]
    findings.baseline = Baseline(times=times.tolist(), curves=curves)
    findings.warnings += _warnings(found, times, problem.data.schema.strata)


def _leading_model(problem: Problem, findings: Findings) -> Array | None:
    """In the user's units."""
    if findings.path is not None:
        return findings.path.model
    verdict = findings.outcome.usable_verdict()
    return None if verdict is None else problem.layout.in_user_units(verdict.model)


def _of_each_site(problem: Problem, asked: EstimateBaseline) -> LogHazards:
    names = problem.network.graph.names
    sites = problem.network.total(asked).sites
    return {
        (names[node], stratum): logs
        for node in sorted(sites)
        for stratum, logs in zip(sites[node].strata.tolist(), sites[node].log_hazards, strict=True)
    }


def _curve(site: str | None, stratum: int, centre: float, logs: Array) -> BaselineCurve:
    """Its centre moves if its own rows lie far from it, as by a large offset."""
    known = logs[np.isfinite(logs)]
    shift = float(known[-1]) if (np.abs(known) > _LARGEST_LOG).any() else 0.0
    hazards = list(map(finite, np.exp(logs - shift).tolist()))
    return BaselineCurve(
        site=site, stratum=stratum, centre=centre - shift, cumulative_hazard=hazards
    )


def _warnings(found: LogHazards, times: Array, strata: list[str]) -> Iterator[str]:
    causes: dict[str, Callable[[Array], Mask]] = {
        "the baseline hazard is null past the last follow-up": np.isnan,
        "a policy withholds the baseline hazard where it would rest on too few events or rows at "
        f"risk, as it may at early, late or close {option('times')}": np.isposinf,
    }
    for cause, is_affected in causes.items():
        places = [
            f"{_place(site, stratum, strata)} at {_span(times[is_affected(logs)])}"
            for (site, stratum), logs in found.items()
            if is_affected(logs).any()
        ]
        more = f"; and {len(places) - _NAMED} more" if len(places) > _NAMED else ""
        if places:
            yield f"{cause}: {'; '.join(places[:_NAMED])}{more}"


def _place(site: str | None, stratum: int, strata: list[str]) -> str:
    node = "all nodes" if site is None else f"node '{site}'"
    return f"stratum '{strata[stratum]}' of {node}" if strata else node


def _span(times: Array) -> str:
    texts = list(map(time_text, times))
    if len(texts) > _NAMED:
        return f"{len(texts)} times from {texts[0]} to {texts[-1]}"
    return ", ".join(texts)
