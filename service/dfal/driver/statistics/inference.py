"""The table of an unpenalised likelihood fit. `docs/models.md` has the formulas."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfal.driver.certificate.hessian import LARGEST_FACTOR, Expanded, FactoredHessian
from dfal.driver.certificate.verdict import Verdict
from dfal.driver.certificate.verification import verified
from dfal.driver.problem import Problem
from dfal.driver.session import finite
from dfal.result import Estimate, Inference
from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.names import some
from dfal_workers.errors import InputError, option
from dfal_workers.protocol.certificate import Expand, Point
from dfal_workers.protocol.statistics import BeginInference, Influence, SumInfluence

_MOST_STEPS = 30
_SETTLED = 1e-13
"""Of a row's mean loss. A step that gains no more moves no estimate by a millionth of its error."""
_ESTIMABLE = 1e-6
"""The share of a term that may lie along directions in which no prediction changes."""
_FEW_SITES = 10


def refuse_too_large(problem: Problem) -> None:
    if problem.spec.inference and problem.layout.alive.sum() > LARGEST_FACTOR:
        fault = f"{option('inference')} takes at most {LARGEST_FACTOR} terms"
        raise InputError(f"{fault}; choose fewer with {option('features')}")


class _Covariance(NamedTuple):
    """Of the entries in the table: root·middle·rootᵀ, but for the flat directions."""

    root: Array
    middle: Array
    flat: Array
    lengths: Array
    sums: Influence
    dispersion: float


def infer(problem: Problem, verdict: Verdict, warnings: list[str]) -> tuple[Verdict, Inference]:
    """The verdict is on the table's estimates: a proven gap still allows a fraction of an error."""
    loss, kind = problem.data.losses[0], problem.spec.inference
    entries = np.flatnonzero(problem.layout.alive)
    assert kind is not None
    problem.network.total(BeginInference(problem.objective))
    empty = _minimise(problem, problem.start, entries[entries >= len(problem.layout.units)])
    best = _minimise(problem, verdict.model, entries)
    refined = replace(verdict, model=best.point.z, objective=best.sums.loss)
    refined = verified(problem, refined, problem.spec.solver.tolerance)

    covariance = _covariance(best, entries, warnings)
    rank, sums, likelihood = len(covariance.middle), covariance.sums, math.nan
    degrees = sums.rows - rank if kind == "model" and loss.dispersed else None
    deviance, null = (2 * at.sums.loss / problem.objective.weight_factor for at in (best, empty))
    if deviance > 0:
        varying = loss.log_likelihood(deviance, problem.columns.weight, sums.rows)
        likelihood = sums.likelihood_constant + varying
    return refined if refined.distance <= 1 else verdict, Inference(
        type=kind,
        terms=_table(problem, best.point.z, covariance, degrees, warnings),
        log_likelihood=finite(likelihood),
        aic=finite(2 * (rank + loss.dispersed - likelihood)),
        deviance=finite(deviance),
        null_deviance=finite(null),
        dispersion=finite(covariance.dispersion),
        degrees_of_freedom=degrees,
    )


def _covariance(best: Expanded, entries: Indices, warnings: list[str]) -> _Covariance:
    problem, point = best.problem, best.point
    kind, dispersed = problem.spec.inference, problem.data.losses[0].dispersed
    if kind == "model" and dispersed:
        best = _expand(problem, replace(point, expected=True), entries)
    root, flat, lengths = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0)
    if len(entries):
        root, flat, lengths = FactoredHessian(best, entries).inverse_root()
    basis, rank = None if kind == "model" else root, root.shape[1]
    sums = problem.network.total(SumInfluence(point, entries, basis, kind == "by_site"))
    dispersion, correction = 1.0, 1.0
    if dispersed and sums.rows <= rank:
        warnings.append("there are no more rows than terms, so no error can be estimated")
        dispersion = correction = math.nan
    elif dispersed:
        dispersion = sums.pearson / (sums.rows - rank)
    if kind == "by_site":
        correction *= sums.sites / (sums.sites - 1) if sums.sites > 1 else math.nan
        if sums.sites < _FEW_SITES:
            doubt = "clustered errors are unreliable with few sites"
            warnings.append(f"{doubt}, and there are {sums.sites}")
    if (middle := sums.score_squares) is None:
        middle = problem.objective.weight_factor * dispersion * np.eye(rank)
    return _Covariance(root, correction * middle, flat, lengths, sums, dispersion)


def _table(
    problem: Problem, z: Array, covariance: _Covariance, degrees: int | None, warnings: list[str]
) -> dict[str, Estimate]:
    from scipy.special import ndtr, ndtri, stdtr, stdtrit

    names, terms, values, constant = _terms(problem, z)
    terms = terms[:, problem.layout.alive]
    reach, sizes = terms @ covariance.root, np.linalg.norm(terms / covariance.lengths, axis=1)
    errors = np.sqrt(((reach @ covariance.middle) * reach).sum(axis=1).clip(0))
    unknown = constant | (np.linalg.norm(terms @ covariance.flat, axis=1) > _ESTIMABLE * sizes)
    if unknown.any():
        errors[unknown] = math.nan
        stratified = problem.data.shape.stratified
        warnings.append(_collinear([names[k] for k in np.flatnonzero(unknown)], stratified))
    statistics = values / errors
    if degrees is None:
        width, tail = errors * ndtri(0.975), ndtr(-np.abs(statistics))
    else:
        width, tail = errors * stdtrit(degrees, 0.975), stdtr(degrees, -np.abs(statistics))
    table = np.column_stack((values, errors, statistics, 2 * tail, values - width, values + width))
    return {
        name: Estimate(**dict(zip(Estimate.model_fields, map(finite, row), strict=True)))
        for name, row in zip(names, table.tolist(), strict=True)
    }


def _expand(problem: Problem, point: Point, entries: Indices) -> Expanded:
    return Expanded(
        problem, point, problem.network.total(Expand(point, entries if len(entries) else None))
    )


def _minimise(problem: Problem, z: Array, entries: Indices) -> Expanded:
    """Newton's method on these entries, from nearby."""
    at, length = _expand(problem, Point(z), entries), 1.0
    for _ in range(_MOST_STEPS if len(entries) else 0):
        solution = at.factored(entries).solve(entries, at.sums.gradient[entries])
        if not solution.decrement > _SETTLED * at.sums.loss / problem.data.rows + solution.noise:
            break
        z = at.point.z.copy()
        z[entries] -= length * solution.step
        there = _expand(problem, Point(z), entries)
        rounding = (
            1e-14 * at.sums.loss + at.sums.absolute_slopes * problem.rounding.prediction_error(z)
        )
        at, length = (
            (there, 1.0) if there.sums.loss <= at.sums.loss + rounding else (at, length / 4)
        )
    return at


def _terms(problem: Problem, z: Array) -> tuple[list[str], Array, Array, Mask]:
    """The table's names, its terms as combinations of z, their values, and which are constant."""
    shape, layout = problem.data.shape, problem.layout
    count, width, features = len(layout.units), len(shape.columns), len(shape.features)
    given, model = np.diag(1 / layout.join(layout.units, 1.0)), layout.in_user_units(z)
    names, places = list[str](), list[list[int]]()
    for output, label in list(enumerate(shape.classes or [None]))[bool(shape.classes) :]:
        own, intercept = range(output * width, (output + 1) * width), count + output
        given[intercept, own] = -(layout.mean / layout.units)[own]
        listed = shape.features
        if shape.intercept:
            listed = [*shape.intercept_names, *listed]
            places += [[intercept], *([intercept, j] for j in own[features:])]
        names += [name if label is None else f"{label}:{name}" for name in listed]
        places += [[j] for j in own[:features]]
    terms = np.array([given[each].sum(axis=0) for each in places])
    values = np.array([model[each].sum() for each in places])
    return names, terms, values, np.array([not layout.alive[each[-1]] for each in places])


def _collinear(names: list[str], stratified: bool) -> str:
    constant = "constant within each site" if stratified else "constant"
    return (
        f"the terms {some(names, 20)} are collinear or {constant}, so they have no standard "
        f"errors; leave such a column out{option('exclude', lead=' with ')}"
    )
