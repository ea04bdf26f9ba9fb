"""What a fit's table can add about its terms: tests, and each site's own estimates."""

from dfal.result.base import ResultPart


class TermTest(ResultPart):
    """Whether all the coefficients of one term are zero. Both statistics are chi-squares."""

    degrees_of_freedom: int
    """How many of them the rows can estimate. With 0, all else is null."""
    likelihood_ratio: float | None = None
    """Null unless the errors go by the model."""
    likelihood_ratio_p_value: float | None = None
    wald: float | None = None
    """Null if their covariance is singular."""
    wald_p_value: float | None = None


class SiteEstimate(ResultPart):
    """Of one coefficient, from one site's rows alone."""

    estimate: float | None = None
    standard_error: float | None = None
    left_out: str | None = None
    """Why the site cannot estimate it. Its figures are then null."""


class TermComparison(ResultPart):
    """The sites' own estimates of one coefficient, and their random-effects summary."""

    estimate: float | None = None
    standard_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    """The two bound a 95% confidence interval."""
    tau2: float | None = None
    """The variance of the true coefficient between sites. It and the next three need two sites."""
    q: float | None = None
    q_p_value: float | None = None
    i2: float | None = None
    sites: dict[str, SiteEstimate]
