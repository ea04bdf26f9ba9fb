"""Each node's own fit, for a comparison of sites. Nothing here is added up over the nodes."""

from typing import NamedTuple

from dfal_workers.arrays import Array
from dfal_workers.marks import Entries, Held, ModelVector, OwnNode, require, require_basis
from dfal_workers.protocol.base import Operation
from dfal_workers.protocol.setup import Objective
from dfal_workers.replies import PerSite, Reply


class OwnErrors(NamedTuple):
    """What the standard errors of a node's own fit need."""

    information: Array
    """Fisher's if the errors go by the model, and else the Hessian."""
    score_squares: Array | None
    """Σ ssᵀ over the rows' scores, for robust errors."""
    pearson: float


class OwnExpansion(NamedTuple):
    """Of one node's loss. All its matrices are in the basis that was asked for."""

    rows: int
    """Of positive weight."""
    receding: int
    """The sign of an intercept that lowers the node's loss for ever, or 0."""
    loss: float
    gradient: Array
    hessian: Array
    errors: OwnErrors | None


class OwnExpansions(Reply):
    nodes: PerSite[OwnExpansion | None]
    """None where the policy finds the model too steep."""


class ExpandOwnLoss(Operation[OwnExpansions]):
    """A Cox model has the node's own baseline here, even if the job's is shared."""

    objective: Objective
    models: dict[OwnNode, ModelVector]
    """Each host is told those of its own nodes alone."""
    entries: Entries
    basis: Array
    with_errors: bool
    robust: bool

    def check_fields(self, held: Held) -> None:
        require(self.objective.fold is None, "objective", "must have all the rows")
        require_basis(self.basis, self.entries)
        require(self.basis.size, "basis", "must not be empty")
