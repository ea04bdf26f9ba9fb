"""A site's policy answers inf for a model that is too steep. Where no step back helps, say so."""

import numpy as np

from dfal.driver.network import Network
from dfal_workers.arrays import Array
from dfal_workers.protocol.loss import RefuseIfTooSteep


def refuse_if_withheld(network: Network, figures: Array | float) -> None:
    """For figures that the job cannot do without. It returns if they have only overflowed."""
    if not np.isfinite(figures).all():
        network.total(RefuseIfTooSteep())
