"""The whole problem: the one definition behind files, HTTP and Python."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dfal.spec import functions
from dfal.spec.base import Name, NonNegative, Section
from dfal.spec.data import Data
from dfal.spec.settings import CrossValidation, GraphSpec, PathSpec, PoorLinkSpec, Solver
from dfal_workers.protocol.plan import LONGEST_PURPOSE, MOST_TIMES, Kind

_KEYS_OF_ALL = {"kind", "name", "purpose", "data", "nodes", "graph", "solver"}
_KEYS_OF = {
    "describe": {"by", "compare_sites"},
    "survival": {"by", "times"},
    "validate": {"model", "times", "compare_sites"},
}
_NOT_OF_A_FIT = {"by", "model"}
_NODE_KEYS_OF_A_FIT = {"loss", "penalties", "constraints", "block"}


class NodeSpec(Section):
    name: Name
    data: Data | None = None
    loss: functions.LossSpec | None = None
    penalties: list[functions.PenaltySpec] = []
    constraints: list[functions.ConstraintSpec] = []
    placement: dict[str, Name] = {}
    block: functions.Matrix | None = None
    delay: Annotated[float, Field(ge=0, le=10)] = 0.0

    @property
    def has_rows(self) -> bool:
        return self.data is not None and self.data.has_source


class Spec(Section):
    """A convex model, the sites that hold its data, and the graph that joins them."""

    kind: Kind = "fit"
    name: Name | None = None
    purpose: Annotated[str, Field(min_length=1, max_length=LONGEST_PURPOSE)] | None = None
    data: Data | None = None
    nodes: list[NodeSpec] = []
    graph: GraphSpec = Field(default_factory=GraphSpec)
    links: PoorLinkSpec = Field(default_factory=PoorLinkSpec)
    loss: functions.LossSpec | None = None
    penalties: list[functions.PenaltySpec] = []
    constraints: list[functions.ConstraintSpec] = []
    coupling: functions.Coupling | None = None
    reduction: Literal["mean", "sum"] = "mean"
    intercept: bool | Literal["per-site"] = True
    standardize: bool = False
    inference: Literal["model", "robust", "by_site"] | None = None
    solver: Solver = Field(default_factory=Solver)
    path: PathSpec | None = None
    cross_validation: CrossValidation | None = None
    tests: bool = False
    compare_sites: bool = False
    baseline: Literal["per-site", "shared"] = "per-site"
    times: Annotated[list[NonNegative], Field(max_length=MOST_TIMES)] = []
    by: Name | None = None
    model: dict[str, Any] | None = None

    @property
    def wants_path(self) -> bool:
        return self.path is not None or self.cross_validation is not None

    @property
    def names_tables(self) -> bool:
        sections = self.data, *(node.data for node in self.nodes)
        return any(data is not None and data.table is not None for data in sections)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_kind()
        self._check_nodes()
        self._follow_formula()
        self._check_coupling()
        if self.wants_path and not any(getattr(p, "weight", 0) for p in self.penalties[:1]):
            raise ValueError("a path needs a first top-level penalty with a positive 'weight'")
        for key in ("reference_objective", "start"):
            if self.wants_path and getattr(self.solver, key) is not None:
                raise ValueError(f"'{key}' belongs to one weight, not to a path")
        return self

    def _check_kind(self) -> None:
        given = _given_keys(self)
        if self.kind == "fit":
            foreign = given & _NOT_OF_A_FIT
        else:
            foreign = given - _KEYS_OF_ALL - _KEYS_OF[self.kind]
            foreign.update(*(_given_keys(node) & _NODE_KEYS_OF_A_FIT for node in self.nodes))
        if foreign:
            raise ValueError(f"'{min(foreign)}' does not go with 'kind: {self.kind}'")

    def _check_nodes(self) -> None:
        lacks_loss = self.kind == "fit" and self.loss is None
        shared_source = self.data is not None and self.data.has_source
        if self.nodes and self.data is not None and (shared_source or self.data.split):
            raise ValueError("with 'nodes', each node names its own data; 'data' holds options")
        if not self.nodes and not shared_source:
            raise ValueError("give 'nodes', or 'data' with a 'path' and a 'split'")
        if shared_source and lacks_loss:
            raise ValueError("'loss' is missing")
        for name, count in Counter(node.name for node in self.nodes).items():
            if count > 1:
                raise ValueError(f"{count} nodes are named '{name}'")
        for node in self.nodes:
            if node.data is not None and node.data.split is not None:
                raise ValueError(f"node '{node.name}': 'split' belongs in the top-level 'data'")
            if node.has_rows and node.loss is None and lacks_loss:
                raise ValueError(f"'loss' is missing, and node '{node.name}' has none of its own")

    def _follow_formula(self) -> None:
        """One that says `- 1` or `+ 0` takes a shared intercept away."""
        shared = self.data or Data()
        own = [node.data for node in self.nodes if node.data and node.has_rows] or [shared]
        sections = [shared if data.formula is None else data for data in own]
        if len({data.formula for data in sections}) > 1:
            raise ValueError("the nodes differ in their 'formula'; give it in the top-level 'data'")
        recipe = sections[0].recipe
        if recipe is None or recipe.formula is None:
            return
        if self.coupling is not None:
            raise ValueError("'formula' needs a shared model, so not 'coupling'")
        if not recipe.formula.has_intercept and self.intercept is True:
            vars(self)["intercept"] = False

    def _check_coupling(self) -> None:
        if self.coupling is None:
            for node in self.nodes:
                if node.block is not None:
                    raise ValueError(f"node '{node.name}' has a 'block', but there is no coupling")
            if self.nodes and not any(node.has_rows for node in self.nodes):
                raise ValueError("no node has data: give one a 'path', a 'table' or inline rows")
            return
        if not self.nodes:
            raise ValueError("'coupling' needs 'nodes', each with a 'block'")
        for key in (
            "penalties",
            "constraints",
            "standardize",
            "path",
            "cross_validation",
            "inference",
        ):
            if getattr(self, key):
                raise ValueError(f"top-level '{key}' needs a shared model, so not 'coupling'")
        if self.intercept and any(node.has_rows for node in self.nodes):
            raise ValueError("coupled nodes share no intercept: set 'intercept: false'")
        for node in self.nodes:
            if node.block is None or len(node.block) != len(self.coupling.offset):
                raise ValueError(
                    f"node '{node.name}' needs a 'block' with {len(self.coupling.offset)} rows, "
                    "one for each entry of the coupling's 'offset'"
                )
            functions.check_rectangular(f"{node.name}.block", node.block)


def _given_keys(section: Section) -> set[str]:
    """Those that differ from their defaults, so that a spec with every key written out passes."""
    fields = type(section).model_fields
    return {
        key
        for key in section.model_fields_set
        if getattr(section, key) != fields[key].get_default(call_default_factory=True)
    }
