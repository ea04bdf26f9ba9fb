"""Each term's estimate, error, test and interval, from the covariance of the solver's model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfal.driver.problem.definition import Problem
from dfal.driver.problem.shape import INTERCEPT, intercept_of
from dfal.driver.proof.verdict import Verdict
from dfal.driver.session import finite
from dfal.result import Estimate
from dfal.result.centring import MOST_COVARIED, Centring
from dfal.studies.statistics.estimability import absorbed_features, along_flat_directions
from dfal_workers.arrays import Array, Mask
from dfal_workers.protocol.statistics import Influence


class Covariance(NamedTuple):
    """Of the entries that the rows see: root·middle·rootᵀ, but for the flat directions."""

    kind: str
    root: Array
    middle: Array
    flat: Array
    lengths: Array
    sums: Influence
    dispersion: float
    rank: int
    """With the nodes' own intercepts."""


class TermFigures(NamedTuple):
    terms: dict[str, Estimate]
    covariance: dict[str, dict[str, float | None]] | None
    collinear: list[str]
    """The terms that cannot be estimated, unless the sites alone absorb them."""
    centring: Centring | None = None


class Terms(NamedTuple):
    names: list[str]
    entries: list[int]
    """Of the model. The nodes' own intercepts all stand for its one."""
    values: Array
    gradients: Array
    """Of each value, in the entries that the rows see."""
    unseen: Mask
    own_variances: Array
    """What each varies by, beyond its dependence on those entries."""
    own_covariances: Array
    """Of that part of its error with the entries, in the basis `root`."""

    def followed_by(self, other: "Terms") -> "Terms":
        return Terms(
            self.names + other.names,
            self.entries + other.entries,
            np.append(self.values, other.values),
            np.vstack((self.gradients, other.gradients)),
            np.append(self.unseen, other.unseen),
            np.append(self.own_variances, other.own_variances),
            np.vstack((self.own_covariances, other.own_covariances)),
        )


def table_of_terms(
    problem: Problem, verdict: Verdict, covariance: Covariance, degrees: int | None
) -> TermFigures:
    """The terms' covariance is R·middle·Rᵀ + C·Rᵀ + R·Cᵀ + diag(own variances).

    R = gradients·root, and C holds their own covariances.
    """
    from scipy.special import ndtr, ndtri, stdtr, stdtrit

    terms = shared_terms(problem, verdict.model, covariance)
    if verdict.site_intercepts:
        own = _site_intercepts(problem, verdict.site_intercepts, covariance)
        terms = own.followed_by(terms)
    flat = along_flat_directions(terms.gradients, covariance.flat, covariance.lengths)
    unknown = terms.unseen | flat
    values = np.where(unknown, math.nan, terms.values)
    reach = terms.gradients @ covariance.root
    half = reach @ covariance.middle / 2 + terms.own_covariances
    variances = 2 * (half * reach).sum(axis=1) + terms.own_variances
    errors = np.where(unknown, math.nan, np.sqrt(variances.clip(0)))
    statistics = values / errors
    if degrees is None:
        width = errors * ndtri(0.975)
        tail = ndtr(-np.abs(statistics))
    else:
        width = errors * stdtrit(degrees, 0.975)
        tail = stdtr(degrees, -np.abs(statistics))
    rows = np.column_stack((values, errors, statistics, 2 * tail, values - width, values + width))
    table = {
        name: Estimate(**dict(zip(Estimate.model_fields, map(finite, row), strict=True)))
        for name, row in zip(terms.names, rows.tolist(), strict=True)
    }
    absorbed = set(absorbed_features(problem))
    inestimable = (terms.names[k] for k in np.flatnonzero(unknown))
    collinear = [name for name in inestimable if name not in absorbed]
    if len(table) > MOST_COVARIED:
        return TermFigures(table, None, collinear)

    def covariance_of(combinations: Array) -> dict[str, dict[str, float | None]]:
        """Each line adds features' coefficients to one term."""
        product = (combinations @ half) @ (combinations @ reach).T
        matrix = product + product.T + np.diag(terms.own_variances)
        matrix[np.isnan(np.outer(errors, errors))] = math.nan
        return _by_name(matrix, terms.names)

    centring = _centring(problem, unknown, covariance_of)
    return TermFigures(table, covariance_of(np.eye(len(table))), collinear, centring)


def _centring(
    problem: Problem,
    unknown: Mask,
    covariance_of: Callable[[Array], dict[str, dict[str, float | None]]],
) -> Centring | None:
    """An intercept b becomes b + means·β. The rounded covariance of b and β could not give that."""
    if problem.data.shape.classes:
        return None
    means = problem.columns.features.mean
    intercepts = len(unknown) - len(means)
    if intercepts:
        means = np.where(unknown[intercepts:], 0.0, means)
    combinations = np.eye(len(unknown))
    combinations[:intercepts, intercepts:] = means
    lines = list(covariance_of(combinations).items())
    return Centring(means=means.tolist(), covariance=dict(lines[:intercepts]))


def _by_name(matrix: Array, names: list[str]) -> dict[str, dict[str, float | None]]:
    return {
        name: dict(zip(names, map(finite, row), strict=True))
        for name, row in zip(names, matrix.tolist(), strict=True)
    }


def shared_terms(problem: Problem, z: Array, covariance: Covariance) -> Terms:
    """For each output, but the class that the others are compared with: intercept and features."""
    shape = problem.data.shape
    layout = problem.layout
    width = len(shape.features)
    gradients = np.diag(1 / layout.join(layout.units, 1.0))
    names: list[str] = []
    entries: list[int] = []
    prefixes = {k: f"{label}:" for k, label in enumerate(shape.classes or ()) if k > 0} or {0: ""}
    for output, prefix in prefixes.items():
        own = range(output * width, (output + 1) * width)
        intercept = int(layout.intercept_entries[output])
        gradients[intercept, own] = -(layout.mean / layout.units)[own]
        if shape.intercept:
            names.append(prefix + INTERCEPT)
            entries.append(intercept)
        names += [prefix + name for name in shape.features]
        entries += own
    values = layout.in_user_units(z)[entries]
    seen = gradients[entries][:, layout.alive]
    none = np.zeros((len(entries), covariance.root.shape[1]))
    return Terms(names, entries, values, seen, ~layout.alive[entries], np.zeros(len(entries)), none)


def _site_intercepts(problem: Problem, values: dict[str, float], covariance: Covariance) -> Terms:
    """A node's intercept errs by −Σg/h − m·δz: by its own rows, and through the coefficients.

    g is a row's weighted slope, h the node's total curvature, and m its columns' means.
    """
    layout = problem.layout
    nodes = problem.network.graph.names
    sites = dict(sorted(covariance.sums.site_intercepts.items()))
    centres = (layout.mean / layout.units)[layout.coefficients(layout.alive)]
    gradients = -np.array([site.means + centres for site in sites.values()])
    curvatures = np.array([site.curvature for site in sites.values()])
    covariances = np.zeros((len(sites), covariance.root.shape[1]))
    if covariance.kind == "model":
        variances = problem.objective.weight_factor * covariance.dispersion / curvatures
    elif covariance.kind == "robust":
        squares = np.array([site.squared_slopes for site in sites.values()])
        with_scores = np.array([site.with_scores for site in sites.values()])
        variances = squares / curvatures**2
        covariances = with_scores / curvatures[:, None]
    else:
        variances = np.full(len(sites), math.nan)  # One cluster cannot show how it varies.
    return Terms(
        [intercept_of(nodes[node]) for node in sites],
        [int(layout.intercept_entries[0])] * len(sites),
        np.array([values[nodes[node]] for node in sites]),
        gradients,
        np.zeros(len(sites), dtype=bool),
        variances,
        covariances,
    )
