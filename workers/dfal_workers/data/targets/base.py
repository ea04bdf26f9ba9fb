"""What a fit asks of its target, in the order in which it asks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from dfal_workers.arrays import Array, Indices, Mask
from dfal_workers.data.cells.labels import Labels
from dfal_workers.data.design.follow_up import FollowUp
from dfal_workers.data.design.roles import Role, refuse_any
from dfal_workers.data.design.rows import Rows
from dfal_workers.data.design.schema import Schema
from dfal_workers.data.profile.discretion import Discretion
from dfal_workers.data.source import Label, Options, Source
from dfal_workers.data.survey import Survey
from dfal_workers.replies import PerSite, Reply, Sum


class TargetColumn(NamedTuple):
    """A table's target, before any row is dropped."""

    role: Role
    values: Array | Labels
    left_out: Mask
    """The rows that will be dropped."""
    has_weights: bool
    options: Options
    warnings: list[str]
    """The table's, to add to."""

    @property
    def name(self) -> str:
        table, column = self.role
        return table.names[column]

    def refuse(self, faulty: Mask, fault: str) -> None:
        """Name the first such row that is kept."""
        refuse_any(self.role, faulty & ~self.left_out, fault)


class TargetCoding(NamedTuple):
    """What the target's values mean at all sites. It becomes part of the `Schema`."""

    classes: list[Label] | None = None
    """A result stores these, for prediction."""
    event: Label | None = None
    warnings: Sequence[str] = ()


class Strata(NamedTuple):
    """Kinds of row, numbered from 0, which folds can share out evenly."""

    total: int
    needed: Sequence[int] = ()
    """Those that no fit can do without."""
    called: str = "one class"
    """What a message calls one of those."""


class Scored(NamedTuple):
    """A node's rows of positive weight, with their predictions."""

    t: Array
    """The linear predictor, with a column for each output."""
    inverse_link: Callable[[Array], Array]
    y: Array
    weights: Array
    folds: Indices
    """Which model predicted each row."""
    origin: Array | float
    """The pooled mean of the target, less any offsets that were taken off `y`."""
    edges: Array | None
    """Between bins of the prediction, if `pooled_sums` asked for any."""
    least_rows: int
    """How many rows the site's policy wants behind a count."""


class ScoreSums(NamedTuple):
    sums: Sequence[float]
    bins: Array | None = None
    """For a score that compares rows across sites. They are added up over the sites."""


class Quality(Reply):
    sites: PerSite[Array]
    """The target's `score_sums`."""
    bins: Sum[Array | None]
    """For two classes, the weight of each in bins of the prediction."""


class Fitted(NamedTuple):
    """What a stored result knows of its target."""

    classes: list[Label] | None
    inverse_link: Callable[[Array], Array]
    mean_predictor: float | None


class Predicted(NamedTuple):
    """With an entry for each row, which is None if it has no prediction."""

    predictions: Sequence[Label | None]
    probabilities: list[float | None] | None = None
    class_probabilities: dict[str, list[float | None]] | None = None
    relative_to: str | None = None
    warnings: Sequence[str] = ()


class Target(ABC):
    """A kind of target. It holds no state, so its name is all that a site needs."""

    name: ClassVar[str]
    mixes: ClassVar[bool] = False
    """Whether some nodes may have another loss."""
    labelled: ClassVar[bool] = False
    """Whether `read` gets the column as `Labels`, which may be any text, or as numbers."""
    per_class: ClassVar[bool] = False
    """Whether the model has an output for each agreed class, or a single one."""
    own_baseline: ClassVar[bool] = False
    """Whether the loss compares rows within a node only, so that the model has no intercept."""

    separated: ClassVar[str] = "the classes"
    """For a message: what a column separates if it leaves no model best."""
    absorbed: ClassVar[str] = "constant within each site, so the sites' own intercepts take it up"
    """For a message: what a column is that differs between the sites alone."""

    # The spec

    def required(self) -> dict[str, str]:
        """The reading options that every node must have, with what each names."""
        return {}

    def refused(self, loss: str) -> dict[str, str]:
        """What a spec with this loss may not use, and what to tell the user who does.

        The keys are reading options, `coupling` and `per-site intercepts`.
        """
        return {}

    # From a column to y

    @abstractmethod
    def read(self, column: TargetColumn) -> Array | Labels:
        """At a site: the column's values, checked. They become `Rows.y`."""

    def report(
        self, survey: Survey, rows: Rows, source: Source, discretion: Discretion | None
    ) -> Survey:
        """At a site: its survey, with what the network must know of the target."""
        return survey

    def agree(self, survey: Survey, options: Options) -> TargetCoding:
        """At the driver, from the merged surveys. Raises `InputError`."""
        return TargetCoding()

    def references(self, schema: Schema) -> list[Label]:
        """The classes that the user may put first, under `reference`."""
        return []

    def encode(self, rows: Rows, source: Source, schema: Schema) -> Array:
        """At a site: the y that the loss sees."""
        assert isinstance(rows.y, np.ndarray)
        return rows.y

    def encode_with_follow_up(
        self, rows: Rows, source: Source, schema: Schema
    ) -> tuple[Array, FollowUp | None]:
        """At a site: that y, and for a time what it was made from."""
        return self.encode(rows, source, schema), None

    # Folds, and the start of a fit

    def strata(self, schema: Schema, has_intercept: bool) -> Strata | None:
        """None if all rows are of one kind. A spec is checked with an empty `schema`."""
        return None

    def stratum_of(self, y: Array) -> Indices:
        return np.zeros(len(y), dtype=np.intp)

    def without_optimum(self, mean: float, constant: bool) -> str | None:
        """What it is about a y with this pooled mean that leaves no intercept best, if anything."""
        return None

    def start(self, schema: Schema, nodes: list[str], weigh: Callable[[], Array]) -> Array | None:
        """The first intercepts, or None to ask the loss. `weigh` sums each stratum's weight."""
        return None

    # Scores

    @abstractmethod
    def score_sums(self, rows: Scored) -> ScoreSums:
        """At a site: the sums over its rows that `metrics` needs."""

    def pooled_sums(
        self, ask: Callable[[Array | None], Quality], centre: float, spread: float
    ) -> tuple[Array, dict[int, Array]]:
        """At the driver: the sums of all rows, and of each node's.

        `ask` takes the edges of bins. The first output lies about `spread` around `centre`.
        """
        sites = ask(None).sites
        return np.sum(list(sites.values()), axis=0), sites

    @abstractmethod
    def metrics(self, sums: list[float]) -> dict[str, float]:
        """By their names in a result. One that these rows do not define is NaN."""

    # New rows

    @abstractmethod
    def predict(self, t: Array, fitted: Fitted) -> Predicted:
        """`t` has a column for each output, and NaN in a row that lacks a value."""

    def about_predictions(self, fitted: Fitted) -> str | None:
        """A sentence for a report, if they need one."""
        return None


def or_null(values: Array) -> list[float | None]:
    """None in place of NaN."""
    return [None if math.isnan(value) else value for value in values.tolist()]
