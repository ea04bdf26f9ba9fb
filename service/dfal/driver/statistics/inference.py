"""The table of an unpenalised likelihood fit. `docs/models.md` has the formulas."""

import math
from dataclasses import replace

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
from dfal_workers.protocol.statistics import BeginInference, SumInfluence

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


def infer(problem: Problem, verdict: Verdict, warnings: list[str]) -> tuple[Verdict, Inference]:
    """The verdict is on the table's estimates: a proven gap still allows a fraction of an error."""
    from scipy.special import ndtr, ndtri, stdtr, stdtrit

    network, loss, kind = problem.network, problem.data.losses[0], problem.spec.inference
    entries, factor = np.flatnonzero(problem.layout.alive), problem.objective.weight_factor
    assert kind is not None
    network.total(BeginInference(problem.objective))
    empty = _minimise(problem, problem.start, entries[entries >= len(problem.layout.units)])
    best = _minimise(problem, verdict.model, entries)
    z, deviance = best.point.z, 2 * best.sums.loss / factor
    refined = replace(verdict, model=z, objective=best.sums.loss)
    verdict = verified(problem, refined, problem.spec.solver.tolerance)

    at = (
        _expand(problem, Point(z, expected=True), entries)
        if kind == "model" and loss.dispersed
        else best
    )
    root, flat, lengths = (
        FactoredHessian(at, entries).inverse_root() if len(entries) else _NO_ENTRIES
    )
    sums = network.total(
        SumInfluence(Point(z), entries, None if kind == "model" else root, kind == "by_site")
    )
    rank = root.shape[1]
    left = sums.rows - rank
    dispersion = 1.0 if not loss.dispersed else sums.pearson / left if left > 0 else math.nan
    middle = (
        factor * dispersion * np.eye(rank) if sums.score_squares is None else sums.score_squares
    )
    if kind == "by_site":
        middle = middle * (sums.sites / (sums.sites - 1) if sums.sites > 1 else math.nan)
        if sums.sites < _FEW_SITES:
            warnings.append(
                f"clustered errors are unreliable with few sites, and there are {sums.sites}"
            )
    if left <= 0 and loss.dispersed:
        warnings.append("there are no more rows than terms, so no error can be estimated")
        middle = middle * math.nan

    names, terms, values, constant = _terms(problem, z)
    reach, sizes = terms[:, entries] @ root, np.linalg.norm(terms[:, entries] / lengths, axis=1)
    errors = np.sqrt(((reach @ middle) * reach).sum(axis=1).clip(0))
    unknown = constant | (np.linalg.norm(terms[:, entries] @ flat, axis=1) > _ESTIMABLE * sizes)
    if unknown.any():
        errors[unknown] = math.nan
        warnings.append(_collinear([names[k] for k in np.flatnonzero(unknown)], loss.timed))
    by_t = kind == "model" and loss.dispersed
    statistics, width = values / errors, errors * (stdtrit(left, 0.975) if by_t else ndtri(0.975))
    tails = 2 * (stdtr(left, -np.abs(statistics)) if by_t else ndtr(-np.abs(statistics)))
    table = np.column_stack((values, errors, statistics, tails, values - width, values + width))
    likelihood = math.nan
    if deviance > 0:
        likelihood = sums.likelihood_constant + loss.log_likelihood(
            deviance, problem.columns.weight, sums.rows
        )
    return verdict, Inference(
        type=kind,
        terms={
            name: Estimate(**dict(zip(Estimate.model_fields, map(finite, row), strict=True)))
            for name, row in zip(names, table.tolist(), strict=True)
        },
        log_likelihood=finite(likelihood),
        aic=finite(2 * (rank + loss.dispersed - likelihood)),
        deviance=finite(deviance),
        null_deviance=finite(2 * empty.sums.loss / factor),
        dispersion=finite(dispersion),
        degrees_of_freedom=left if by_t else None,
    )


_NO_ENTRIES = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0)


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
