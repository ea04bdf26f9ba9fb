"""The kind of job `validate`."""

from dataclasses import replace

import numpy as np

from dfal.backends.protocol import Backend
from dfal.driver.control import RunControl
from dfal.driver.network import Network
from dfal.driver.opening.sites import Sites
from dfal.driver.problem.agreement import survey_of
from dfal.driver.problem.choices import choose
from dfal.driver.problem.combinations import refuse_bad_combinations
from dfal.driver.problem.definition import PooledData
from dfal.driver.problem.shape import Shape
from dfal.driver.problem.terms import losses_of
from dfal.driver.session import Session
from dfal.result import Status
from dfal.result.validation import ValidationResult
from dfal.spec import Spec, parse_spec
from dfal.studies.attempts import carry_out
from dfal.studies.reporting import site_flow, study_facts
from dfal.studies.validate.assessment import Assessed, Assessment
from dfal.studies.validate.encoding import check_strata, encoding_for
from dfal.studies.validate.estimates import intervals_of, values_of
from dfal.studies.validate.model import StoredModel, stored_model
from dfal.studies.validate.reading import with_models_reading
from dfal.studies.validate.risks import baseline_at, log_hazards, ranking_shifts, site_for
from dfal_workers.arrays import Array
from dfal_workers.errors import InputError, option
from dfal_workers.protocol.reading import Encode
from dfal_workers.protocol.validation import ApplyModel

_PREDICTOR = "linear predictor"


def opening_spec(spec: Spec) -> Spec:
    """The spec by which the sites are opened. Raises `InputError` for all that needs no rows."""
    model = stored_model(spec.model)
    try:
        loss = parse_spec({"loss": model.loss, "data": {"path": "any"}}).loss
    except InputError as error:
        raise InputError(f"{option('model')}: {error.template}") from None
    opening = spec.model_copy(update=with_models_reading(spec, model) | {"loss": loss})
    refuse_bad_combinations(opening.model_copy(update={"compare_sites": False}))
    baseline = baseline_at(model, spec.times) if spec.times else None
    for name in (node.name for node in spec.nodes if node.has_rows):
        model.site_intercept(name)
        if baseline is not None:
            site_for(baseline, name)
    has_errors = losses_of(opening)[0].likelihood
    return opening.model_copy(update={"inference": "model" if has_errors else None})


def run(spec: Spec, backend: Backend, control: RunControl) -> ValidationResult:
    """`spec` comes from `opening_spec`."""
    session = Session(spec, control)
    return carry_out(_ValidationStudy(session), session, backend)


class _ValidationStudy:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._model = stored_model(session.spec.model)

    def attempt(self, sites: Sites) -> ValidationResult:
        spec = self._session.spec
        with sites.open() as network:
            data, hazards = _apply_model(spec, network, self._model)
            found = Assessment(spec, network, data).carry_out(hazards)
        found.warnings = [*data.schema.warnings, *found.warnings, *network.graph.warnings]
        return self._result("converged", found, data)

    def cut_short(self, status: Status) -> ValidationResult:
        return self._result(status, Assessed(), None)

    def _result(self, status: Status, found: Assessed, data: PooledData | None) -> ValidationResult:
        sites = found.by_site.items()
        return ValidationResult(
            status=status,
            loss=self._model.loss["type"],
            target=(self._model if data is None else data).schema.options.target,
            site_rows=None if data is None else data.site_rows,
            site_flow=None if data is None else site_flow(data),
            metrics=values_of(found.overall),
            intervals=intervals_of(found.overall),
            site_metrics={site: values_of(own) for site, own in sites} or None,
            site_intervals={site: intervals_of(own) for site, own in sites} or None,
            calibration=found.calibration,
            risks=found.risks,
            **study_facts(self._session, [*self._model.warnings(), *found.warnings]),
        )


def _apply_model(
    spec: Spec, network: Network, model: StoredModel
) -> tuple[PooledData, dict[int, Array]]:
    """Has the sites reduce their rows to the linear predictors, and describes those as data.

    With `times`, it also gives each node's log baseline hazards.
    """
    survey = survey_of(network)
    losses = losses_of(spec)
    target = losses[0].target
    schema = encoding_for(survey, model.schema, target)
    names = network.graph.names
    counts = sorted(survey.site_rows.items())
    own = {node: model.site_intercept(names[node]) for node, rows in counts if rows}
    hazards = {}
    if times := sorted(set(spec.times)):
        check_strata(survey, model.schema)
        hazards = {node: log_hazards(model, schema, names[node], times) for node in own}
    sizes = network.total(Encode(replace(schema, warnings=[]), own_intercepts=False))
    network.tell(ApplyModel(model.coefficients, model.intercepts, own, ranking_shifts(hazards)))
    features = [_PREDICTOR] * len(model.intercepts)
    stratified = target.own_baseline
    shape = Shape(features, {}, intercept=not stratified, stratified=stratified, penalised=False)
    data = PooledData(
        # The offsets are part of the linear predictor now.
        replace(schema, options=replace(schema.options, offset=None, exposure=None)),
        sizes.rows,
        losses,
        choose(spec, network.graph.size, sizes.rows, shape.size, sizes.rows),
        shape,
        site_rows={names[node]: rows for node, rows in counts},
        site_flow={names[node]: flow for node, flow in sorted(survey.site_flow.items())},
        site_classes=None,
        absorbed=np.zeros(len(features), dtype=bool),
        receding=[],
        fractional_weights=sizes.fractional_weights,
        events=sizes.events,
    )
    return data, hazards
