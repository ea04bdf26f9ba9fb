"""What a job asks of its method."""

from abc import ABC, abstractmethod
from pkgutil import resolve_name

from dfal.driver.control import NetworkState
from dfal.driver.findings import Findings
from dfal.driver.paths.record import PathRecord
from dfal.driver.problem.definition import Problem
from dfal.driver.session import Session
from dfal_workers.arrays import Array
from dfal_workers.model.terms import Term
from dfal_workers.protocol.setup import Fold


class MethodSolver(ABC):
    def __init__(self, session: Session, problem: Problem, findings: Findings) -> None:
        self.session = session
        self.problem = problem
        self.findings = findings
        layout = problem.layout
        self._shift = layout.join(0.0, layout.target_mean) * layout.alive
        """Checkpoints hold the intercept of the target as given."""

    @abstractmethod
    def fit(self, start: Array | None = None) -> None:
        """One fit, into the findings: from this model, or else from a checkpoint or from cold."""

    @abstractmethod
    def null_model(self, terms: list[Term], tolerance: float) -> tuple[Array, Array]:
        """The best model under these shared terms, and the loss's gradient there."""

    @abstractmethod
    def fit_path(self, record: PathRecord, folds: list[Fold], null: Array | None) -> None:
        """All fits that are open in the record. `null` is the model at its first weight."""

    def _save(self, state: NetworkState, memory: dict[str, float]) -> None:
        facts = {"memory": memory, "sealed_prices": [price.hex() for price in state.sealed_prices]}
        arrays = {"estimates": state.estimates + self._shift, "prices": state.prices}
        self.session.save(self.problem.network, facts, arrays)

    def _saved(self) -> tuple[NetworkState, dict[str, float]] | None:
        """With the controller's memory."""
        if (checkpoint := self.session.checkpoint) is None:
            return None
        estimates = checkpoint.arrays["estimates"] - self._shift
        sealed = list(map(bytes.fromhex, checkpoint.facts.get("sealed_prices", [])))
        state = NetworkState(estimates, checkpoint.arrays["prices"], sealed)
        return state, checkpoint.facts["memory"]


def solver_for(session: Session, problem: Problem, findings: Findings) -> MethodSolver:
    kind: type[MethodSolver] = resolve_name(f"{__package__}.{problem.choices.method.solver}")
    return kind(session, problem, findings)
