"""From a spec to what the job declares to the sites."""

import hashlib

import numpy as np

from dfal.driver.control import RunControl
from dfal.spec import Spec
from dfal.spec.functions import BoxConstraint, ConeConstraint
from dfal.spec.problem import NodeSpec
from dfal.spec.sections import PenaltySection
from dfal_workers.arrays import Array
from dfal_workers.protocol.plan import Plan, StatedBox, StatedCone, StatedPenalty
from dfal_workers.protocol.reading import JobRequest


def job_request(spec: Spec, control: RunControl) -> JobRequest:
    folds = spec.cross_validation and spec.cross_validation.folds
    return JobRequest(
        control.job_id,
        control.submitter,
        spec.solver.share,
        folds if isinstance(folds, int) else None,
        spec.purpose,
        # Only a site's tables are held to a plan. A description reads any rows in its own way.
        _plan(spec) if spec.names_tables else _open_plan(spec),
        control.checking,
    )


def _open_plan(spec: Spec) -> Plan:
    return Plan(kind=spec.kind, by=spec.by) if spec.kind == "describe" else Plan()


def _plan(spec: Spec) -> Plan:
    owners: list[Spec | NodeSpec] = [spec, *spec.nodes]
    sections = [owner.data for owner in owners if owner.data is not None]
    return Plan(
        nodes=len(spec.nodes) or 1,
        penalties=[
            _penalty(penalty, owner is not spec, spec.wants_path)
            for owner in owners
            for penalty in owner.penalties
            if isinstance(penalty, PenaltySection)  # No site with a policy runs a user's own.
        ],
        constraints=[
            _constraint(constraint, owner is not spec)
            for owner in owners
            for constraint in owner.constraints
        ],
        coupled=spec.coupling is not None,
        offset=any(data.offset is not None for data in sections),
        own_rows=any(data.X is not None or data.dataset is not None for data in sections),
        site_intercepts=spec.intercept == "per-site",
        site_folds=spec.cross_validation is not None and spec.cross_validation.folds == "sites",
        inference=spec.inference,
        digest=_digest(spec),
        kind=spec.kind,
        by=spec.by,
        tests=spec.tests,
        compare_sites=spec.compare_sites,
        shared_baseline=spec.baseline == "shared",
        times=spec.times,
    )


def _penalty(stated: PenaltySection, of_one_node: bool, on_path: bool) -> StatedPenalty:
    varies = on_path and not of_one_node
    return StatedPenalty(stated.type, None if varies else stated.weight, of_one_node)


def _constraint(
    stated: BoxConstraint | ConeConstraint, of_one_node: bool
) -> StatedBox | StatedCone:
    if isinstance(stated, BoxConstraint):
        lower = _bounds(stated.lower, -np.inf)
        upper = _bounds(stated.upper, np.inf)
        return StatedBox(stated.features, lower, upper, of_one_node)
    offset = np.array(stated.offset or [0.0] * len(stated.matrix))
    return StatedCone(stated.features, stated.cone, np.array(stated.matrix), offset, of_one_node)


def _bounds(given: float | list[float | None] | None, default: float) -> Array:
    values = given if isinstance(given, list) else [given]
    return np.array([default if value is None else value for value in values or [None]])


def _digest(spec: Spec) -> str:
    """Of the text that the service stores, so it is the same after a restart."""
    try:
        return hashlib.sha256(spec.model_dump_json(exclude_unset=True).encode()).hexdigest()
    except ValueError:  # Such a spec cannot be stored, so its job runs only once.
        return ""
