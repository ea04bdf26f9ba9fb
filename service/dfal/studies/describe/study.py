"""The kind of job `describe`."""

from dfal.backends.protocol import Backend
from dfal.driver.control import RunControl
from dfal.driver.opening.sites import Sites
from dfal.driver.session import Session
from dfal.result import SiteFlow, Status
from dfal.result.description import DescriptionResult
from dfal.spec import Spec
from dfal.spec.data import Data
from dfal.studies.attempts import carry_out
from dfal.studies.describe.agreement import AgreedColumns
from dfal.studies.describe.table import first_table, gap_warnings
from dfal.studies.reporting import study_facts
from dfal_workers.errors import InputError, option
from dfal_workers.protocol.description import ListColumns

_KEYS_OF_A_MODEL = ["formula", "target", "weights", "offset", "exposure", "event", "entry"]
_KEYS_OF_A_MODEL += ["strata", "positive", "reference", "y", "w"]
_NOT_BY_SITE = (
    "the sites mask their sums, so there are no figures by site; "
    f"to ask their owners for those, set {option('compare_sites')}"
)
_NOTHING_DROPPED = f"missing values are counted, so {option('on_missing')} has no effect"


def opening_spec(spec: Spec) -> Spec:
    """The spec by which the sites are opened. Raises `InputError` for all that needs no rows."""
    for data in _sections(spec):
        for key in _KEYS_OF_A_MODEL:
            if getattr(data, key, None) is not None:
                raise InputError(f"a description has no model, so leave {option(key)} out")
    for node in spec.nodes:
        if not node.has_rows:
            raise InputError(f"node '{node.name}' has no rows to describe; leave it out")
    return spec


def run(spec: Spec, backend: Backend, control: RunControl) -> DescriptionResult:
    """`spec` comes from `opening_spec`."""
    session = Session(spec, control)
    return carry_out(_DescribeStudy(session), session, backend)


def _sections(spec: Spec) -> list[Data]:
    return [data for data in (spec.data, *(node.data for node in spec.nodes)) if data is not None]


class _DescribeStudy:
    def __init__(self, session: Session) -> None:
        self._session = session

    def attempt(self, sites: Sites) -> DescriptionResult:
        spec = self._session.spec
        with sites.open() as network:
            nodes = dict(sorted(network.total(ListColumns()).nodes.items()))
            agreed = AgreedColumns(spec, list(nodes.values()))
            shows_sites = spec.compare_sites or not network.masked
            table = first_table(network, agreed, nodes if shows_sites else None)
        warnings = [*agreed.warnings, *gap_warnings(table, spec.names_tables)]
        if not shows_sites:
            warnings.append(_NOT_BY_SITE)
        if any(data.on_missing in ("drop", "mean") for data in _sections(spec)):
            warnings.append(_NOTHING_DROPPED)
        flows = {node.node: node.flow for node in nodes.values()}
        return DescriptionResult(
            status="converged",
            description=table,
            site_rows={name: flow.after_where for name, flow in flows.items()},
            site_flow={
                name: SiteFlow(**vars(flow), fitted=flow.after_where)
                for name, flow in flows.items()
            },
            **study_facts(self._session, warnings),
        )

    def cut_short(self, status: Status) -> DescriptionResult:
        return DescriptionResult(status=status, **study_facts(self._session))
