"""The kind of job that only reads: what each node holds, and all that would stop a fit."""

from itertools import islice

import numpy as np
from pydantic import BaseModel

from dfal.advice import worded
from dfal.driver.opening.sites import Sites
from dfal.driver.opening.verdicts import Hearing
from dfal.driver.problem.agreement import Agreement
from dfal.driver.problem.shape import Shape
from dfal.driver.problem.terms import TermBuilder
from dfal.driver.session import Session
from dfal.result import Status
from dfal.studies.run import check_network, opening_spec
from dfal.tables import SiteTables
from dfal_workers.data import Source, Survey
from dfal_workers.data.agreement.decision import classes_by_site
from dfal_workers.data.cells.labels import label_text
from dfal_workers.data.names import Names
from dfal_workers.data.profile.class_counts import ClassNames
from dfal_workers.errors import InputError, fill
from dfal_workers.replies import merged


class NodeReport(BaseModel):
    name: str
    form: str | None = None
    """How the data was read: its format, encoding and separator. Null if it was not read."""
    rows: int = 0
    dropped: int | None = 0
    """Rows left out for missing values. A split table's are counted at its first node.
    Null if the sites gave only their total."""
    column_count: int = 0
    columns: list[str] = []
    """The columns that become features, cut short after a thousand."""
    classes: dict[str, int] = {}
    """Rows by class, or as `event` and `censored`. By value, if the nodes do not agree on those."""


class GraphReport(BaseModel):
    edges: int
    spectral_gap: float | None
    """The normalised Laplacian's smallest positive eigenvalue. Higher takes fewer rounds."""


class RefusedNode(BaseModel):
    node: str
    rule: str | None
    """The policy's. Null for bad input."""
    message: str


class NeededApproval(BaseModel):
    """A job would wait for the owner of these nodes' tables."""

    nodes: list[str]
    placement: dict[str, str]
    reasons: list[str]


class Report(BaseModel):
    """`problems` lists what would stop a run. It is empty when the spec is ready to solve."""

    nodes: list[NodeReport] = []
    features: list[str] = []
    classes: list[str] | None = None
    graph: GraphReport | None = None
    policy: SiteTables | None = None
    """What the policy beside the spec allows, if there is one."""
    refusals: list[RefusedNode] = []
    """Each is among the `problems` too."""
    approvals: list[NeededApproval] = []
    warnings: list[str] = []
    problems: list[str] = []


class CheckStudy:
    """Tables are opened one at a time, so that a fault in one hides none in the others."""

    def __init__(self, session: Session, policy: SiteTables | None) -> None:
        self._spec = session.spec
        self._control = session.control
        self._report = Report(policy=policy)

    def attempt(self, sites: Sites) -> Report:
        self._report = Report(policy=self._report.policy)
        try:
            self._check_data(sites)
            self._check_graph(sites)
            if self._spec.kind == "fit":  # Other kinds needed their keys checked to be opened.
                opening_spec(self._spec)
            check_network(self._spec, self._control.files, self._control.limits)
        except InputError as error:
            self._report.problems.append(str(error))
        return self._report

    def cut_short(self, status: Status) -> Report:
        self._report.problems.append(f"the check ended early: {status}")
        return self._report

    def _check_data(self, sites: Sites) -> None:
        tables = sites.tables()
        surveys = []
        for table in tables:
            try:
                survey = sites.survey_alone(table)
            except InputError as error:
                self._report.nodes += [NodeReport(name=source.node) for source in table]
                self._note_unread(table[0], sites, error)
            else:
                self._note_verdicts(sites.hearing)
                self._report.nodes += node_reports(table, survey)
                surveys.append(survey)
        if len(surveys) < len(tables):
            self._report.warnings += worded(text for one in surveys for _, text in one.warnings)
            return
        for survey in surveys if self._spec.coupling else [merged(surveys)]:
            try:
                self._check_agreement(Agreement(survey))
            except InputError as error:
                self._report.problems.append(str(error))

    def _note_unread(self, source: Source, sites: Sites, error: InputError) -> None:
        report = self._report
        if source.table:
            offered = report.policy.tables if report.policy else []
            is_absent = all(table.name != source.table for table in offered)
        else:
            is_absent = "cannot open the" in str(error)
        if sites.node_of(source).placement and is_absent:
            report.warnings.append(f"{source.title} is placed elsewhere, so was not checked")
        else:
            report.problems.append(str(error))
            self._note_verdicts(sites.hearing)

    def _note_verdicts(self, hearing: Hearing) -> None:
        self._report.refusals += [
            RefusedNode(node=source.node, rule=refusal.rule, message=fill(refusal.text))
            for source, refusal in hearing.refused
        ]
        self._report.approvals += [
            NeededApproval(nodes=one.nodes, placement=dict(one.placement), reasons=one.reasons)
            for one in hearing.awaited
        ]

    def _check_agreement(self, agreement: Agreement) -> None:
        report = self._report
        report.warnings += worded(agreement.schema.warnings)
        if agreement.schema.options.event is not None:
            # Which value is the event is known only once the nodes agree.
            events = classes_by_site(agreement.survey, agreement.schema) or {}
            for node in report.nodes:
                node.classes = events.get(node.name, node.classes)
        if self._spec.coupling is None and self._spec.kind == "fit":
            schema, shape = agreement.for_model(self._spec)
            report.features = schema.features
            if schema.classes is not None:
                report.classes = list(map(label_text, schema.classes))
            self._check_terms(shape)

    def _check_terms(self, shape: Shape) -> None:
        spec = self._spec
        count = len(shape.names)
        terms = TermBuilder(shape, np.ones(count), np.zeros(count, dtype=np.bool_))
        terms.build("", spec.penalties, spec.constraints)
        for node in spec.nodes:
            terms.build(f"nodes[{node.name}].", node.penalties, node.constraints)

    def _check_graph(self, sites: Sites) -> None:
        graph = sites.graph()
        gap = graph.normalised_spectrum[0] if graph.size > 1 else None
        self._report.warnings += graph.warnings
        self._report.graph = GraphReport(edges=len(graph.edges), spectral_gap=gap)


def node_reports(table: list[Source], survey: Survey) -> list[NodeReport]:
    """Of the nodes that share one table."""
    columns = survey.layouts[0].order if survey.layouts else Names(())
    if survey.span is not None:
        columns = Names(range(survey.span.first, survey.span.last + 1))
    return [
        NodeReport(
            name=source.node,
            form=survey.form,
            rows=survey.site_rows.get(source.position, 0),
            dropped=survey.dropped if source is table[0] else 0,
            column_count=len(columns),
            columns=list(islice(columns, 1000)),
            classes=_own_classes(survey, source.position),
        )
        for source in table
    ]


def _own_classes(survey: Survey, position: int) -> dict[str, int]:
    counts = survey.site_classes.get(position)
    if survey.options is None or counts is None:
        return {}
    return dict(ClassNames([counts], survey.options[1]).count(counts.kept, counts.listed))
