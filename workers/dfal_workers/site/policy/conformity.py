"""Holds a job's messages to the plan that it declared, as far as a site can see them."""

from collections.abc import Iterator, Sequence

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.data import Schema
from dfal_workers.data.names import Names
from dfal_workers.errors import PolicyError
from dfal_workers.model.penalties import PENALTIES
from dfal_workers.model.terms import Box, Cone, Term, Weighted
from dfal_workers.protocol.coupled import BeginCoupled, EncodeOwn
from dfal_workers.protocol.loss import BeginNewton
from dfal_workers.protocol.plan import Features, StatedBox, StatedCone, StatedPenalty
from dfal_workers.protocol.reading import Encode, JobRequest, SumPolynomials
from dfal_workers.protocol.setup import (
    BeginFit,
    CountClasses,
    EvaluateIntercept,
    Fold,
    Objective,
    SetSharedTerms,
    SumColumns,
)
from dfal_workers.protocol.shared_baseline import HazardQuery, RiskQuery
from dfal_workers.protocol.statistics import BeginInference, MeasureQuality, SumInfluence
from dfal_workers.protocol.validation import ApplyModel
from dfal_workers.site.policy.rules import refusal

_OF_A_FIT = (
    SumColumns,
    CountClasses,
    EvaluateIntercept,
    MeasureQuality,
    BeginFit,
    BeginNewton,
    BeginInference,
)
"""These read the features, or begin a phase whose operations do."""


class Conformity:
    def __init__(self, job: JobRequest) -> None:
        self._job = job
        self._plan = job.plan
        self._schema: Schema | None = None
        self._units: Array | None = None
        """Of the solver's model. A coupled problem has neither these nor a schema."""
        self._may_fit = job.plan.kind == "fit"

    def check(self, asked: object) -> None:
        """Raises `PolicyError`."""
        plan = self._plan
        for fold in _folds_in(asked):
            self._check_fold(fold, isinstance(asked, CountClasses))
        match asked:
            case Encode() | EncodeOwn() | SumPolynomials() if self._job.checking:
                raise _undeclared("a fit, as it is only a check")
            case Encode() if asked.own_intercepts and not plan.site_intercepts:
                raise _undeclared("an intercept for each node")
            case Encode():
                self._schema = asked.schema
            case EncodeOwn() if not plan.coupled:
                raise _undeclared("a coupling")
            case ApplyModel():
                self._may_fit = True  # Only the model's predictions are left to fit.
            case _ if isinstance(asked, _OF_A_FIT) and not self._may_fit:
                raise _undeclared("a fit")
            case BeginFit():
                self._units = asked.objective.layout.units
                self._check_terms(asked.shared_terms, of_one_node=False)
                for terms in asked.own_terms.values():
                    self._check_terms(terms, of_one_node=True)
            case SetSharedTerms():
                self._check_terms(asked.terms, of_one_node=False)
            case BeginCoupled():
                for terms in asked.terms.values():
                    self._check_terms(terms, of_one_node=True)
            case SumInfluence() if plan.inference is None:
                raise _undeclared("standard errors")

    def _check_fold(self, fold: Fold, only_counts: bool) -> None:
        declared = self._job.folds or 0
        if fold.count is None:
            conforms = self._plan.site_folds
        else:
            # To give advice, the driver counts the classes in fewer folds too.
            conforms = fold.count == declared or (only_counts and fold.count < declared)
        if not conforms:
            raise refusal("folds", "the job did not declare these folds")

    def _check_terms(self, terms: Sequence[Term], of_one_node: bool) -> None:
        whose = " of a single node" if of_one_node else ""
        penalties = [one for one in self._plan.penalties if one.of_one_node == of_one_node]
        constraints = [one for one in self._plan.constraints if one.of_one_node == of_one_node]
        for term in terms:
            if isinstance(term, Weighted):
                if not any(_is_penalty(term, stated) for stated in penalties):
                    raise _undeclared(f"this penalty{whose}")
            elif not of_one_node and _holds_at_zero(term):
                continue  # As for a constant column, or at the start of a path.
            elif not any(self._is_constraint(term, stated) for stated in constraints):
                raise _undeclared(f"this constraint{whose}")

    def _is_constraint(self, term: Box | Cone, stated: StatedBox | StatedCone) -> bool:
        units = np.ones(len(term.index))
        if self._units is not None:
            if (term.index >= len(self._units)).any():  # An intercept.
                return False
            units = self._units[term.index]
        if not self._is_among(term.index, stated.features):
            return False
        if isinstance(term, Box) and isinstance(stated, StatedBox):
            same_lower = _is_bound(term.lower / units, stated.lower)
            return same_lower and _is_bound(term.upper / units, stated.upper)
        if isinstance(term, Cone) and isinstance(stated, StatedCone):
            same_cone = term.cone == stated.cone and _is_close(term.offset, stated.offset)
            return same_cone and _is_close(_used(term.matrix * units), _used(stated.matrix))
        return False

    def _is_among(self, entries: Indices, features: Features) -> bool:
        schema = self._schema
        if features is None or schema is None:
            return True
        names = Names(tuple(schema.features))
        columns = Names(tuple(schema.coded))
        positions = set[int | None]()
        for feature in features:
            position = feature if isinstance(feature, int) else names.find(feature)
            if position is None and (column := columns.find(str(feature))) is not None:
                positions.update(map(names.find, schema.coded[columns[column]]))
            positions.add(position)
        return positions.issuperset((entries % max(len(names), 1)).tolist())


def _undeclared(what: str) -> PolicyError:
    return refusal("request", f"the job did not declare {what}")


def _folds_in(message: object) -> Iterator[Fold]:
    for value in vars(message).values():
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, Objective | RiskQuery | HazardQuery):
                yield from _folds_in(item)
            elif isinstance(item, Fold):
                yield item


def _is_penalty(term: Weighted, stated: StatedPenalty) -> bool:
    definition = PENALTIES.get(stated.name)
    # A definition may bind to another class, which is then in the same file.
    same_kind = definition is not None and definition.__module__ == type(term.penalty).__module__
    return same_kind and stated.weight in (None, term.weight)


def _holds_at_zero(term: Box | Cone) -> bool:
    return isinstance(term, Box) and not term.lower.any() and not term.upper.any()


def _is_bound(bounds: Array, stated: Array) -> bool:
    return _is_close(bounds, stated.repeat(len(bounds)) if len(stated) == 1 else stated)


def _is_close(found: Array, stated: Array) -> bool:
    return found.shape == stated.shape and np.allclose(found, stated, rtol=1e-9, atol=0)


def _used(matrix: Array) -> Array:
    """The driver leaves out columns of zeros."""
    return matrix[:, matrix.any(axis=0)]
