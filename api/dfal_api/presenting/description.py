"""All that the terminal, the web page and the report show of a result, worked out once."""

from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from dfal.prediction import loss_of, named_intercepts, ratios
from dfal.result import Estimate, PathPoint, Result, Status, Validation
from dfal_api.presenting import wording
from dfal_api.presenting.exhibits import (
    baseline,
    flow,
    proportional_hazards,
    site_comparison,
    term_tests,
)
from dfal_api.presenting.exhibits.base import Exhibit
from dfal_api.presenting.site_classes import classes_table
from dfal_workers.arrays import Array
from dfal_workers.commands.text import number
from dfal_workers.data import Schema

_MOST_TERMS = 5000
"""A page with more rows is slow to sort, and nobody reads it."""
_MOST_CURVES = 30
"""More cannot be told apart in one plot."""
_MOST_VARIABLES = 10
"""Of a coupled node, so that they fit on a line."""
_ADDITIONS = (term_tests, proportional_hazards, baseline, site_comparison, flow)
_WITHOUT_MODEL = ("infeasible", "diverged")


class DescribedTerm(BaseModel):
    name: str
    estimate: float | None
    intercept: bool = False
    effect: float | None = Field(
        default=None, description="Of one standard deviation of the feature."
    )
    standard_error: float | None = None
    statistic: float | None = None
    p_value: float | None = None
    ratio: float | None = None
    lower: float | None = None
    upper: float | None = Field(default=None, description="With a ratio, the interval is its.")


class DescribedPath(BaseModel):
    weights: list[float]
    gaps: list[float | None]
    curves: list[tuple[str, list[float]]] = Field(description="The largest, standardized.")
    landmarks: list[list[str]] = Field(description="A header, then a few of the weights.")


class _TermTable(NamedTuple):
    rows: list[DescribedTerm]
    nonzero: tuple[int, int] | None = None
    note: str = ""


class Description(BaseModel):
    kind: Literal["fit"] = "fit"
    status: Status
    title: str
    headline: str
    quality: str | None
    facts: wording.Facts
    metrics: list[tuple[str, float]]
    warnings: list[str]
    terms: list[DescribedTerm]
    nonzero: tuple[int, int] | None = Field(
        description="How many coefficients are, and of how many. Null if the terms have errors."
    )
    sparsity: str | None = Field(description="The same in words.")
    terms_note: str
    variables: list[list[str]] = Field(description="A header, then each coupled node's first few.")
    ratio: str | None = Field(description="What e to a coefficient is called.")
    statistic: str | None = Field(description="`z` or `t`, if the terms have errors.")
    standardized: bool = Field(description="False for a result that is older than `spreads`.")
    scores: list[list[str]] = Field(description="A header, then all sites together, then each.")
    site_classes: list[list[str]] = Field(description="Rows by class or event, in the same form.")
    weight: float | None
    path: DescribedPath | None
    validation: Validation | None
    ending: str
    solver_facts: wording.Facts
    predicts: bool
    prediction: str | None = Field(description="What a prediction is, where that is not plain.")
    sites: list[str] = Field(description="To choose from, if each has its intercept or baseline.")
    times: list[float] = Field(description="At which survival can be predicted.")
    intervals: bool = Field(description="Whether predictions can have them.")
    exhibits: list[Exhibit]


def describe(result: Result) -> Description:
    usable = result.status not in _WITHOUT_MODEL
    inference = result.inference
    terms = _terms(result)
    held_out = result.validation and result.validation.metrics
    prefix = "held-out " if held_out else ""
    return Description(
        status=result.status,
        title=wording.title(result),
        headline=wording.headline(result),
        quality=wording.quality(result),
        facts=wording.model_facts(result),
        metrics=[
            (prefix + wording.METRICS.get(name, name), value)
            for name, value in (held_out or result.metrics or {}).items()
        ],
        warnings=result.warnings,
        terms=terms.rows,
        nonzero=terms.nonzero,
        sparsity=wording.sparsity(*terms.nonzero) if terms.nonzero else None,
        terms_note=terms.note,
        variables=_variables(result),
        ratio=_ratio(result),
        statistic=None if inference is None else "t" if inference.degrees_of_freedom else "z",
        standardized=result.spreads is not None,
        scores=wording.scores_by_site(result),
        site_classes=classes_table(result),
        weight=result.weight,
        path=_path(result, result.path) if result.path else None,
        validation=result.validation,
        ending=wording.ending(result),
        solver_facts=wording.solver_facts(result),
        predicts=usable and result.encoding is not None and result.node_coefficients is None,
        prediction=wording.about_predictions(result),
        sites=list(result.site_intercepts or (result.baseline.sites if result.baseline else ())),
        times=result.baseline.times if result.baseline else [],
        intervals=bool(inference and inference.covariance and not result.class_intercepts),
        exhibits=[exhibit for addition in _ADDITIONS for exhibit in addition.exhibits(result)],
    )


def _ratio(result: Result) -> str | None:
    """With a penalty no class is the reference, so a class's coefficient is no odds ratio."""
    return None if result.class_intercepts and not result.inference else loss_of(result).ratio


def _terms(result: Result) -> _TermTable:
    if result.status in _WITHOUT_MODEL:
        return _TermTable([])
    names, values, effects = _features(result, result)
    nonzero = int(np.count_nonzero(values))
    kept = np.arange(len(values))
    notes = []
    if len(values) > _MOST_TERMS:
        largest = np.lexsort((values == 0, -np.abs(effects)))[: min(_MOST_TERMS, nonzero)]
        kept = np.sort(largest)
        notes.append(f"The largest {len(kept):,} are listed, and the CSV file has them all.")
    scaled = result.spreads is not None
    by_place = {
        k: DescribedTerm(name=names[k], estimate=values[k], effect=effects[k] if scaled else None)
        for k in kept.tolist()
    }
    terms = _with_intercepts(result, by_place)
    has_ratios = _ratio(result) is not None
    if (inference := result.inference) is not None:
        by_name = {term.name: term for term in terms}
        rows = [
            _with_figures(by_name[name], row, has_ratios) for name, row in inference.terms.items()
        ]
        return _TermTable(rows, note=wording.about_errors(result, inference))
    compared = set[str]()
    if has_ratios:
        loose_levels = _levels_without_reference(result)
        compared = _varying_features(result) - loose_levels
        if loose_levels:
            notes.append("A level has no ratio unless its column has a reference level.")
    inestimable = set(result.inestimable)
    blank = dict.fromkeys(Estimate.model_fields)
    rows = []
    for term in terms:
        estimate = None if term.name in inestimable else term.estimate
        row = Estimate(**blank | {"estimate": estimate})
        rows.append(_with_figures(term, row, term.name in compared))
    return _TermTable(rows, (nonzero, len(values)), " ".join(notes))


def _with_intercepts(result: Result, by_place: dict[int, DescribedTerm]) -> list[DescribedTerm]:
    """Intercepts come first. With many classes, each comes before its own class's terms."""
    stride = len(result.features) if result.class_intercepts else 0
    intercepts = [
        (k * stride, DescribedTerm(name=name, estimate=value, intercept=True))
        for k, (name, value) in enumerate(named_intercepts(result))
    ]
    return [term for _, term in sorted([*intercepts, *by_place.items()], key=itemgetter(0))]


def _varying_features(result: Result) -> set[str]:
    """The exponential of a constant column's coefficient compares no two rows."""
    spreads = result.spreads or [1.0] * len(result.features)
    return {name for name, spread in zip(result.features, spreads, strict=True) if spread > 0}


def _levels_without_reference(result: Result) -> set[str]:
    """Only the differences between their coefficients say anything."""
    schema = Schema.from_json((result.encoding or {})["schema"])
    if schema.terms:
        return set()
    columns = schema.coded.keys() - schema.references.keys()
    return {level for column in columns for level in schema.coded[column]}


def _with_figures(term: DescribedTerm, row: Estimate, with_ratio: bool) -> DescribedTerm:
    figures = row.model_dump()
    if row.estimate is None:
        figures["effect"] = None
    if with_ratio:
        figures |= zip(("ratio", "lower", "upper"), ratios(row), strict=True)
    return term.model_copy(update=figures)


def _features(result: Result, model: Result | PathPoint) -> tuple[list[str], Array, Array]:
    """Their names, their coefficients, and those times their standard deviations."""
    names = result.features
    models = [model.coefficients]
    if result.node_coefficients is not None:
        blocks = result.node_coefficients
        names = [f"{node} {k + 1}" for node, block in blocks.items() for k in range(len(block))]
        models = [[value for block in blocks.values() for value in block]]
    elif model.class_coefficients:
        names = [f"{label}:{name}" for label in model.class_coefficients for name in names]
        models = list(model.class_coefficients.values())
    values = np.array(models, dtype=float)
    return names, values.ravel(), (values * np.array(result.spreads or 1.0)).ravel()


def _path(result: Result, points: list[PathPoint]) -> DescribedPath:
    effects = np.array([_features(result, point)[2] for point in points])
    names = _features(result, points[0])[0]
    reach = np.abs(effects).max(axis=0)
    largest = np.argsort(-reach, kind="stable")[:_MOST_CURVES].tolist()
    return DescribedPath(
        weights=[point.weight for point in points],
        gaps=[point.gap for point in points],
        curves=[(names[k], effects[:, k].tolist()) for k in largest if reach[k] > 0],
        landmarks=_landmarks(result, points),
    )


def _landmarks(result: Result, points: list[PathPoint]) -> list[list[str]]:
    """About ten weights, and those that were chosen or did not converge."""
    scores = result.validation
    marks = {result.weight: ["the model above"]}
    if scores is not None:
        marks.setdefault(scores.best_weight, []).insert(0, "best")
        marks.setdefault(scores.one_se_weight, []).insert(0, "the one-standard-error weight")
    rows = [["weight", "nonzero", "objective" if scores is None else "held-out loss", ""]]
    stride = max(1, len(points) // 10)
    for position, point in enumerate(points):
        notes = marks.get(point.weight, [])
        if point.status != "converged":
            notes = [*notes, point.status]
        if not notes and position % stride:
            continue
        score = number(point.objective)
        if scores is not None and position < len(scores.mean):
            error = number(scores.standard_error[position], 2)
            score = f"{number(scores.mean[position], 5)} +/- {error}"
        nonzero = np.count_nonzero(_features(result, point)[1])
        rows.append([number(point.weight, 4), str(nonzero), score, ", ".join(notes)])
    return rows


def _variables(result: Result) -> list[list[str]]:
    if result.node_coefficients is None or result.status in _WITHOUT_MODEL:
        return []
    rows = [["node", "variables"]]
    for node, values in result.node_coefficients.items():
        shown = " ".join(number(value, 4) for value in values[:_MOST_VARIABLES])
        rows.append([node, f"{shown} ..." if len(values) > _MOST_VARIABLES else shown])
    return rows
