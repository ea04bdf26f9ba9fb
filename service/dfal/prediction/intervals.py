"""95% intervals of the linear predictor, from the covariance that a table stores."""

from typing import NamedTuple

import numpy as np

from dfal.driver.problem.shape import INTERCEPT, intercept_of
from dfal.prediction.stored import loss_of, on_response_scale
from dfal.result import Result
from dfal.result.centring import MOST_COVARIED
from dfal_workers.arrays import EPSILON, Array, Mask
from dfal_workers.data.design.scoring import Scores
from dfal_workers.data.names import some
from dfal_workers.data.tables.pages import row_runs
from dfal_workers.errors import InputError, option

_INTERVAL = option("interval")
_MOST_ROUNDING = 1e-3
"""Of a variance. With more, the third digit of an interval's width would be in doubt."""


class Uncertainty(NamedTuple):
    """A row x has the variance gᵀVg, where g = (1, x − means)."""

    terms: list[str]
    covariance: Array
    """V, with the intercept first. It is NaN for a term that has no standard error."""
    means: Array
    quantile: float
    """Of the t or the normal distribution, as in the table."""


def uncertainty_of(result: Result, site: str | None) -> Uncertainty:
    from scipy.special import ndtri, stdtrit

    _refuse_without_covariance(result)
    inference = result.inference
    assert inference and inference.covariance is not None and inference.centring
    intercept = intercept_of(site) if result.site_intercepts and site is not None else INTERCEPT
    terms = [intercept, *result.features]
    covariance = np.zeros((len(terms), len(terms)))
    means = np.zeros(len(result.features))
    try:
        for j, name in enumerate(result.features, 1):
            covariance[j, 1:] = [inference.covariance[name][other] for other in result.features]
        if intercept in inference.terms:
            covariance[0] = [inference.centring.covariance[intercept][other] for other in terms]
            covariance[:, 0] = covariance[0]
        if intercept in inference.terms or _is_relative_to_mean(result):
            means[:] = inference.centring.means
    except (KeyError, ValueError):
        raise InputError("the result is damaged: its covariance does not match its terms") from None
    degrees = inference.degrees_of_freedom
    quantile = ndtri(0.975) if degrees is None else stdtrit(degrees, 0.975)
    return Uncertainty(terms, covariance, means, float(quantile))


def _is_relative_to_mean(result: Result) -> bool:
    """A hazard is relative to a row of zeros, or else to the mean of the fitted rows."""
    of_zeros = on_response_scale(result, np.zeros((1, 1)))
    return of_zeros.relative_to is not None and of_zeros.predictions != [1.0]


def _refuse_without_covariance(result: Result) -> None:
    inference = result.inference
    loss = loss_of(result)
    leave_out = f"leave {_INTERVAL} out"
    if result.class_coefficients is not None:
        advice = "or fit one class against the others with the logistic loss"
        raise InputError(f"a multinomial model gives no intervals; {leave_out}, {advice}")
    if not loss.likelihood:
        raise InputError(f"{_INTERVAL} needs a likelihood, which this loss is not; {leave_out}")
    if result.status != "converged":
        raise InputError(f"a fit that has not converged gives no intervals; {leave_out}")
    if inference is None:
        raise InputError(
            f"{_INTERVAL} needs standard errors, which this result lacks; fit again with no "
            f"{option('penalties')} or constraint, and with {option('inference')} set to model"
        )
    if inference.covariance is None or inference.centring is None:
        if len(inference.terms) > MOST_COVARIED:
            raise InputError(f"{_INTERVAL} takes at most {MOST_COVARIED} terms; fit fewer")
        raise InputError(f"the result is older than {_INTERVAL}, and has no covariance; fit again")


def half_widths(uncertainty: Uncertainty, scores: Scores, warnings: list[str]) -> Array:
    """quantile·√(gᵀVg) for each row, or NaN with a warning."""
    height = len(scores.values)
    unknown = np.isnan(uncertainty.covariance.diagonal())
    covariance = np.nan_to_num(uncertainty.covariance)
    errors = np.sqrt(covariance.diagonal().clip(0))
    variances = np.empty(height)
    rounding = np.empty(height)
    inestimable = np.empty(height, dtype=np.bool_)
    for rows in row_runs(height, len(errors)):
        X = scores.features[rows]
        centred = (X if isinstance(X, np.ndarray) else X.toarray()) - uncertainty.means
        g = np.column_stack((np.ones(len(centred)), centred))
        variances[rows] = np.vecdot(g @ covariance, g)
        rounding[rows] = EPSILON * (np.abs(g) @ errors) ** 2
        inestimable[rows] = g[:, unknown].any(axis=1)

    names = some(np.array(uncertainty.terms)[unknown])
    causes: dict[str, Mask] = {
        f"they depend on a term that has no standard error: {names}": inestimable,
        "they have a level that the model never saw": scores.unseen,
        "rounding swamps their variance; take a constant off columns that lie far from zero, "
        "use poly() for powers, and fit again": ~(rounding <= _MOST_ROUNDING * variances),
    }
    lacking = np.isnan(scores.values[:, 0])
    for cause, affected in causes.items():
        if count := np.count_nonzero(affected & ~lacking):
            warnings.append(f"{count} of {height} rows have no interval, as {cause}")
        lacking |= affected
    return uncertainty.quantile * np.sqrt(np.where(lacking, np.nan, variances))
