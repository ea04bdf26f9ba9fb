"""A result's coefficients by name, and as CSV."""

import numpy as np

from dfal.csv_text import csv_text
from dfal.driver.problem.shape import INTERCEPT, intercept_of
from dfal.prediction.stored import loss_of
from dfal.result import Estimate, Result


def coefficients_csv(result: Result) -> str:
    if result.node_coefficients is not None:
        rows = [
            (node, position, value)
            for node, values in result.node_coefficients.items()
            for position, value in enumerate(values, 1)
        ]
        return csv_text(("node", "variable", "coefficient"), rows)
    if result.inference is None:
        return csv_text(("feature", "coefficient"), named_coefficients(result))
    header = ["feature", "coefficient", *list(Estimate.model_fields)[1:]]
    table = [[name, *term.model_dump().values()] for name, term in result.inference.terms.items()]
    if loss_of(result).ratio:
        header += ["ratio", "ratio_lower", "ratio_upper"]
        for row, term in zip(table, result.inference.terms.values(), strict=True):
            row += ratios(term)
    return csv_text(header, table)


def ratios(term: Estimate) -> list[float | None]:
    """The exponential of the estimate, and of its interval."""
    with np.errstate(over="ignore"):
        return [
            v if v is None else float(np.exp(v)) for v in (term.estimate, term.lower, term.upper)
        ]


def named_coefficients(result: Result) -> list[tuple[str, float]]:
    """With the intercepts first, and under the names that a table gives them."""
    if result.class_coefficients and result.class_intercepts:
        return [
            (f"{label}:{name}", value)
            for label, values in result.class_coefficients.items()
            for name, value in zip(
                [INTERCEPT, *result.features],
                [result.class_intercepts[label], *values],
                strict=True,
            )
        ]
    return [*named_intercepts(result), *zip(result.features, result.coefficients, strict=True)]


def named_intercepts(result: Result) -> list[tuple[str, float]]:
    if result.class_intercepts:
        return [(f"{label}:{INTERCEPT}", v) for label, v in result.class_intercepts.items()]
    if result.site_intercepts:
        return [(intercept_of(site), value) for site, value in result.site_intercepts.items()]
    has_none = loss_of(result).target.own_baseline or result.node_coefficients is not None
    return [] if has_none else [(INTERCEPT, result.intercept)]
