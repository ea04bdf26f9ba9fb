"""What a job declares that it will do. A site with a policy holds it to that."""

from dataclasses import field
from typing import Annotated, Literal

from dfal_workers.arrays import Array
from dfal_workers.marks import MOST_NODES, Axes, NotEmpty, Vector, Within
from dfal_workers.records import Record

LONGEST_PURPOSE = 2000
"""Characters. It also bounds a job's id and its user's name, which a site stores."""
MOST_TIMES = 200
"""At which one job may ask for survival."""
Kind = Literal["fit", "describe", "survival", "validate"]
Features = list[int | str] | None
"""Names, or positions from 0. None stands for all."""


class StatedPenalty(Record):
    name: str
    weight: float | None
    """None on a path, which tries many."""
    of_one_node: bool


class StatedBox(Record):
    """In the user's units. A single bound stands for every feature."""

    features: Features
    lower: Annotated[Vector, NotEmpty()]
    upper: Annotated[Vector, NotEmpty()]
    of_one_node: bool


class StatedCone(Record):
    features: Features
    cone: str
    matrix: Annotated[Array, Axes(None, None)]
    offset: Vector
    of_one_node: bool


class Plan(Record):
    """Of the whole job. A site has its own nodes' columns and losses from `OpenSites`."""

    nodes: Annotated[int, Within(1, MOST_NODES + 1)] = 1
    penalties: list[StatedPenalty] = field(default_factory=list)
    constraints: list[StatedBox | StatedCone] = field(default_factory=list)
    coupled: bool = False
    offset: bool = False
    own_rows: bool = False
    """Whether some node has inline rows or an upload."""
    site_intercepts: bool = False
    site_folds: bool = False
    """Whether a cross-validation leaves out one node at a time."""
    inference: Literal["model", "robust", "by_site"] | None = None
    digest: str = ""
    """Of the spec, so that any change to it makes another request."""
    kind: Kind = "fit"
    by: str | None = None
    """The column whose groups `describe` or `survival` sets side by side."""
    tests: bool = False
    compare_sites: bool = False
    shared_baseline: bool = False
    times: list[float] = field(default_factory=list)

    @property
    def pools_event_times(self) -> bool:
        """Whether the sites must agree on the times at which any of them has an event."""
        validates_risks = self.kind == "validate" and bool(self.times)
        return self.kind == "survival" or self.shared_baseline or validates_risks

    @property
    def stores_site_baselines(self) -> bool:
        return self.kind == "fit" and bool(self.times) and not self.shared_baseline

    @property
    def shows_single_sites(self) -> bool:
        """If so, a site whose sums leave masked asks its owner."""
        return self.compare_sites or self.stores_site_baselines
