"""The Kaplan-Meier estimate of survival, with Greenwood's variance."""

from typing import NamedTuple

import numpy as np

from dfal_workers.arrays import Array

_Z = 1.959963984540054
"""The normal distribution's 97.5% quantile."""


class KaplanMeier(NamedTuple):
    """Just after each time."""

    survival: Array
    log_variance: Array
    """Of log S. That of S is S² times it. NaN once S is 0."""

    def interval(self) -> tuple[Array, Array]:
        """S·exp(±1.96·√var log S), up to 1, as R's `survfit` gives by default."""
        factor = np.exp(_Z * np.sqrt(self.log_variance))
        return self.survival / factor, np.minimum(self.survival * factor, 1.0)


def kaplan_meier(events: Array, at_risk: Array) -> KaplanMeier:
    """S = Π (1 − d/n) and var log S = Σ d/(n·(n − d)), for d events among n at risk.

    Time runs along the last axis. Where nobody is at risk, nothing changes.
    """
    hazards = np.divide(events, at_risk, out=np.zeros(np.shape(events)), where=events > 0)
    survivors = at_risk - events
    terms = np.divide(hazards, survivors, out=np.zeros_like(hazards), where=survivors > 0)
    survival = np.cumprod(1 - hazards, axis=-1)
    return KaplanMeier(survival, np.where(survival > 0, terms.cumsum(axis=-1), np.nan))
