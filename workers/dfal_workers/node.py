"""One site, as its host holds it."""

from dataclasses import dataclass, field

from dfal_workers.arrays import Array
from dfal_workers.costs.expansion import Expansion
from dfal_workers.costs.smooth import SmoothCost
from dfal_workers.costs.steps import Step
from dfal_workers.data import Site
from dfal_workers.data.shard import Shard
from dfal_workers.functions.contracts import Loss
from dfal_workers.functions.penalty_sum import PenaltySum
from dfal_workers.functions.terms import Term


@dataclass
class Node:
    """The fields without a start value are filled in by the set-up tasks, in this order."""

    index: int
    loss: Loss
    delay: float
    site: Site = field(init=False)
    shard: Shard = field(init=False)
    weights: Array = field(init=False)
    """The rows' weights in this fit: 0 for rows that are held out."""
    smooth: SmoothCost = field(init=False)
    own_terms: list[Term] = field(init=False)
    share: float = field(init=False)
    """The node's part of the penalties that count once for the network."""
    penalty: PenaltySum = field(init=False)
    step: Step = field(init=False)
    expansion: Expansion = field(init=False)
    """Kept between the sums of a check, or of a step of Newton's method."""
