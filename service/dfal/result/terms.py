"""What a fit's table can add about its terms: tests, and each site's own estimates."""

from dfal.result.base import Stored


class TermTest(Stored):
    """Whether all the coefficients of one term are zero."""


class TermComparison(Stored):
    """The sites' own estimates of one coefficient, and their random-effects summary."""
