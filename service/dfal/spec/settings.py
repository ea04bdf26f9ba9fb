"""The graph, the solver and model selection as a spec states them."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from dfal.spec.base import Count, Name, Positive, Section, Seed
from dfal_workers.methods.definitions import METHODS

if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal["auto", *METHODS]
Fraction = Annotated[float, Field(gt=0, lt=1)]


class GraphSpec(Section):
    """A named topology, a list of edges, or a file. The default is the complete graph."""

    type: Literal["complete", "ring", "path", "star", "grid", "random"] | None = None
    degree: Count | None = None
    seed: Seed | None = None
    edges: list[tuple[int | Name, int | Name]] | None = None
    path: str | None = None
    dataset: str | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum(form is not None for form in (self.type, self.edges, self.path, self.dataset)) > 1:
            raise ValueError("give only one of 'type', 'edges', 'path' and 'dataset'")
        if self.type != "random" and (self.degree is not None or self.seed is not None):
            raise ValueError("'degree' and 'seed' go with 'type: random'")
        return self


class Solver(Section):
    method: MethodName = "auto"
    preset: Literal["tuned", "paper"] = "tuned"
    tolerance: Fraction = 1e-6
    max_rounds: Count = 20_000
    time_limit: Positive | None = None
    seed: Seed = 0
    actors: Literal["auto", "per-node"] | Count = "auto"
    share: Literal["covariance", "scales"] = "covariance"
    reference_objective: Positive | None = None
    consensus_tolerance: Positive = 1e-4
    failure_probability: Fraction | None = None


class PathSpec(Section):
    """Weights for the first top-level penalty. The other top-level ones keep their ratio to it."""

    count: Annotated[int, Field(ge=1, le=1000)] = 50
    min_ratio: Fraction | None = None
    weights: Annotated[list[Positive], Field(min_length=1, max_length=1000)] | None = None


class CrossValidation(Section):
    """`folds` within every site, or `sites` to leave one site out at a time, or `by` a column."""

    folds: Literal["sites"] | Annotated[int, Field(ge=2, le=1000)] = 5
    shuffle: bool = True
    select: Literal["best", "one_se"] = "best"
    stratify: bool = False
    by: Name | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.by is not None and self.folds != 5:
            raise ValueError("give either 'folds' or 'by'")
        if self.stratify and (self.by is not None or self.folds == "sites"):
            raise ValueError("'stratify' goes with a number of 'folds'")
        return self
