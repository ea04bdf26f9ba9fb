"""Everything that one node needs to open its rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

from dfal_workers.data.expressions.recipe import Derivations, Recipe, recipe_of
from dfal_workers.data.names import fold
from dfal_workers.data.storage.base import Stored
from dfal_workers.errors import DataChangedError, InputError, LimitError

Label = bool | int | float | str
OnMissing = Literal["error", "drop", "mean"]
SEPARATOR_PATTERN = r"^[\t !#-/:-@\[-`{-~]$"


@dataclass(frozen=True)
class Options:
    """The reading options of a spec's `data` section."""

    target: str | None = None
    features: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    event: str | None = None
    entry: str | None = None
    strata: tuple[str, ...] = ()
    columns: tuple[str, ...] | None = None
    positive: tuple[Label, ...] | None = None
    missing_values: tuple[float | str, ...] = ()
    on_missing: OnMissing = "error"
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_lines: tuple[int, ...] = ()
    match_case: bool = False
    where: str | None = None
    derive: Derivations = ()
    formula: str | None = None
    split_by: str | None = None
    folds_by: str | None = None
    scoring: bool = False
    """Whether these are new rows for a model, which has already fixed each column's role."""
    known_levels: tuple[Label, ...] = ()
    """That model's levels of the column that is being read."""

    @property
    def recipe(self) -> Recipe | None:
        """None if there are no expressions."""
        return recipe_of(self.where, self.derive, self.formula)

    def reads_as_numbers(self, column: str) -> bool:
        return bool(self.numeric) and fold(column) in map(fold, self.numeric)

    @property
    def target_title(self) -> str:
        """How a message names the target."""
        return "the target" if self.target is None else f"the target '{self.target}'"

    @property
    def roles(self) -> dict[str, str]:
        """The columns that are read beside the features, by the spec's key that names each."""
        keys = ("strata" if at == 0 else f"strata ({at + 1})" for at in range(len(self.strata)))
        entry = {} if self.entry is None else {"entry": self.entry}
        return self.sole_roles | entry | dict(zip(keys, self.strata, strict=True))

    @property
    def sole_roles(self) -> dict[str, str]:
        """Those that cannot be features too. The entry and a stratum's column can, if named."""
        keys = "target", "weights", "offset", "exposure", "event"
        named = {key: getattr(self, key) for key in keys}
        named |= {"split.by": self.split_by, "cross_validation.by": self.folds_by}
        return {key: name for key, name in named.items() if name is not None}

    @property
    def wanted(self) -> list[str]:
        """Names that the header must hold, by which it is told from a title."""
        names = [*self.roles.values(), *(self.features or ()), *self.categorical, *self.numeric]
        if (recipe := self.recipe) is None:
            return names
        return recipe.inputs_of([*names, *(column.name for column in recipe.mentioned)])


@dataclass(frozen=True, eq=False)
class Source:
    """A path, a table of the site's policy, the bytes of an upload, inline rows, or nothing."""

    node: str
    position: int = 0
    """The node's place in the spec. The first node sets the order and spelling of columns."""
    path: str | None = None
    table: str | None = None
    content: bytes | None = field(default=None, repr=False)
    X: Any = field(default=None, repr=False)
    y: Any = field(default=None, repr=False)
    w: Any = field(default=None, repr=False)
    base: str = "."
    confined: bool = False
    files: tuple[Stored, ...] = field(default=(), repr=False)
    """This node's share of the path, if it has been listed. Else the node lists it itself."""
    options: Options = Options()
    part: tuple[int, int] | None = None
    """Which of how many runs of consecutive rows. With `options.split_by`, `node` is the value."""
    own_folder: bool = False
    """Whether `files` is the folder `column=value` of this node."""
    lost_partitions: tuple[str, ...] = ()
    """Columns of folders `column=value` that vary among the nodes' paths, for a warning."""
    target_kind: str = "number"
    """The name of the `Target` that the loss takes."""
    pool_means: bool = False
    """Whether any node fills missing values, so that every node must add up its columns."""
    max_features: int = 10_000_000
    max_bytes: int = 64 * 2**30

    @property
    def is_empty(self) -> bool:
        return not self.reads_host and self.content is None and self.X is None

    @property
    def reads_host(self) -> bool:
        return self.path is not None or self.table is not None

    @property
    def is_split(self) -> bool:
        return self.part is not None or self.options.split_by is not None

    @property
    def title(self) -> str:
        """How a message names this source."""
        origin = self.path or ("inline rows" if self.content is None else "uploaded file")
        origin = origin if self.table is None else f"table '{self.table}'"
        return origin if self.is_split or not self.node else f"node '{self.node}' ({origin})"

    def shares_table_with(self, other: "Source") -> bool:
        own, theirs = ((one.path, one.files, one.content, one.options) for one in (self, other))
        return self.is_split and self.X is other.X and own == theirs

    def check_width(self, count: int) -> None:
        if count > self.max_features:
            raise LimitError(f"{count} features are more than the limit of {self.max_features}")

    def check_size(self, size: int) -> None:
        if size > self.max_bytes:
            raise LimitError(f"the data is larger than the limit of {self.max_bytes} bytes")

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            error.reword(f"{self.title}: {error.template}")
            raise
        except DataChangedError as error:
            raise DataChangedError(f"{self.title}: {error}") from None
