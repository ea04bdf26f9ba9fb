"""The kind of job `survival`."""

from collections.abc import Iterator
from dataclasses import replace

from dfal.backends.protocol import Backend
from dfal.driver.control import RunControl
from dfal.driver.event_times import event_times, risk_sets
from dfal.driver.opening.sites import Sites
from dfal.driver.problem.agreement import Agreement, survey_of
from dfal.driver.session import Session, finite
from dfal.result import SiteFlow, Status
from dfal.result.survival import Curve, LogRank, SurvivalResult
from dfal.spec import Spec
from dfal.studies.attempts import carry_out
from dfal.studies.reporting import study_facts
from dfal.studies.survival.curves import Times, as_count, curve_of
from dfal.studies.survival.log_rank import log_rank
from dfal.studies.survival.opening import opening_spec
from dfal_workers.data import Schema
from dfal_workers.data.design.groups import CUT_INTO_BANDS
from dfal_workers.data.names import some
from dfal_workers.errors import InputError, option
from dfal_workers.protocol.reading import Encode
from dfal_workers.protocol.risk_sets import RiskSets

__all__ = ["opening_spec", "run"]

MOST_GROUPS = 100
MOST_STEPS = 5_000
"""That the result keeps of one curve."""
_MOST_STEPS_IN_ALL = 50_000
_FRACTIONAL = (
    f"{option('weights')} count as repeated rows, and some are not whole numbers, "
    "so there are no intervals and no test"
)


def run(spec: Spec, backend: Backend, control: RunControl) -> SurvivalResult:
    """`spec` comes from `opening_spec`."""
    session = Session(spec, control)
    try:
        return carry_out(SurvivalStudy(session), session, backend)
    except InputError as error:
        # The sites know the groups as strata.
        error.reword(
            error.template.replace(option("strata"), option("by" if spec.by else "formula"))
        )
        raise


class SurvivalStudy:
    def __init__(self, session: Session) -> None:
        self._session = session

    def attempt(self, sites: Sites) -> SurvivalResult:
        with sites.open() as network:
            agreement = Agreement(survey_of(network))
            schema = agreement.schema
            groups = _groups_of(schema)
            sizes = network.total(Encode(replace(schema, warnings=[]), False))
            times = Times(event_times(network), self._session.spec.times)
            sets = risk_sets(network, times.grid, times.counted, len(groups))
        are_counts = not sizes.fractional_weights
        most_steps = min(MOST_STEPS, _MOST_STEPS_IN_ALL // len(groups))
        curves = {
            name: curve_of(sets, group, times, are_counts, most_steps)
            for group, name in enumerate(groups)
        }
        warnings = [*schema.warnings, *_doubts(curves), *network.graph.warnings]
        warnings += [] if are_counts else [_FRACTIONAL]
        survey = agreement.survey
        names = network.graph.names
        flows = {
            names[node]: SiteFlow(**vars(flow), fitted=survey.site_rows[node])
            for node, flow in sorted(survey.site_flow.items())
        }
        return SurvivalResult(
            status="converged",
            target=schema.options.target,
            by=list(schema.options.strata),
            curves=curves,
            log_rank=_test(sets, groups, are_counts) if len(groups) > 1 else None,
            site_rows={names[node]: rows for node, rows in sorted(survey.site_rows.items())},
            site_flow=flows or None,
            **study_facts(self._session, warnings),
        )

    def cut_short(self, status: Status) -> SurvivalResult:
        return SurvivalResult(status=status, **study_facts(self._session))


def _groups_of(schema: Schema) -> list[str]:
    if (count := len(schema.stratum_values)) > MOST_GROUPS:
        columns = " and ".join(f"'{name}'" for name in schema.options.strata)
        fault = f"the values of {columns} make {count:,} groups, and the limit is {MOST_GROUPS}"
        raise InputError(f"{fault}; {CUT_INTO_BANDS}")
    return schema.strata or ["all"]


def _test(sets: RiskSets, groups: list[str], are_counts: bool) -> LogRank:
    test = log_rank(sets.events, sets.at_risk)
    return LogRank(
        statistic=finite(test.statistic) if are_counts else None,
        degrees_of_freedom=test.degrees_of_freedom,
        p_value=finite(test.p_value) if are_counts else None,
        observed=dict(zip(groups, map(as_count, sets.events.sum(axis=1).tolist()), strict=True)),
        expected=dict(zip(groups, test.expected.tolist(), strict=True)),
    )


def _doubts(curves: dict[str, Curve]) -> Iterator[str]:
    if not any(curve.events for curve in curves.values()):
        yield f"no row has an event; if some should, list their value under {option('positive')}"
    if early := [name for name, curve in curves.items() if _ends_early(curve)]:
        yield (
            f"the curve of {some(early)} falls to 0 before some of its rows enter, as so few were "
            f"at risk then; start later, with a {option('derive')} such as pmax(entry, START) "
            f"as the {option('entry')}, and a {option('where')} that keeps the times after START"
        )


def _ends_early(curve: Curve) -> bool:
    steps = curve.steps
    if not steps.time or steps.survival[-1] > 0 or curve.followed_until is None:
        return False
    return steps.time[steps.survival.index(0)] < curve.followed_until
