"""A table with the columns that `derive` and `formula` add, and the verdict of `where`.

It needs Polars, which is slow to load, so only a job with expressions imports it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.cells.labels import Labels, Purpose
from dfal_workers.data.design.evaluation import Evaluator, Values, as_numbers, columns_read
from dfal_workers.data.expressions.functions import FACTORS
from dfal_workers.data.expressions.nodes import Call, Chain, Column, Constant, Node, Unary
from dfal_workers.data.expressions.parser import COMPARISONS
from dfal_workers.data.expressions.recipe import Recipe
from dfal_workers.data.names import Names
from dfal_workers.data.source import Options
from dfal_workers.data.tables.pages import rebuilt
from dfal_workers.data.tables.table import Matrix, Table, as_vector, take_columns
from dfal_workers.errors import InputError, option


class DerivedTable(Table):
    """It has all the rows of its base. `gather` reads that once, and computes what is asked for."""

    def __init__(self, base: Table, recipe: Recipe, options: Options) -> None:
        # New rows may bring a column of a derived name. The model's own meaning of it holds.
        new = [name for name in recipe.added if base.names.find(name) is None]
        super().__init__(Names((*base.names, *new)) if new else base.names, 0)
        if base.open_ended and (recipe.derived or recipe.formula):
            keys = f"{option('derive')} and {option('formula')}"
            raise InputError(f"{keys} need named columns, which LIBSVM does not have")
        self._base = base
        self._recipe = recipe
        self._options = options
        self._added = {self.names.require(name, "derive"): name for name in recipe.added}
        self._numbers: dict[int, Array] = {}
        self._derived: dict[str, Values] = {}
        self._computed: dict[int, Values] = {}
        self._texts: dict[int, bool] = {}
        self._evaluator = Evaluator(self._read, options.match_case)
        self.outside: Mask = np.zeros(0, dtype=np.bool_)
        """After `gather`: the rows that `where` leaves out."""
        self.undecided: Mask = np.zeros(0, dtype=np.bool_)
        """Those of them whose condition is missing."""
        for shared in ("form", "lines", "names_rows", "open_ended", "y", "w", "role", "indexes"):
            setattr(self, shared, getattr(base, shared))
        self.repeats = base.repeats
        self.summary_rows = base.summary_rows
        self.warnings = base.warnings
        self.stored_categories = base.stored_categories

    @property
    def height(self) -> int:
        return self._base.height

    def has_column(self, name: str) -> bool:
        return super().has_column(name) or self._base.has_column(name)

    def place(self, row: int) -> str:
        return self._base.place(row)

    def how_to_leave_out(self) -> str:
        return self._base.how_to_leave_out()

    def check_name(self, column: int) -> None:
        if column not in self._added:
            self._base.check_name(column)

    def is_added(self, column: int) -> bool:
        return column in self._added

    def count_distinct(self, column: int, options: Options) -> int:
        """Among the rows that `where` keeps."""
        if self.holds_text(column):
            self.gather([], [], [column], options)
            labels = self.labels(column, options, "classes")
            return int(np.count_nonzero(labels.take(~self.outside).counts()))
        (values,) = self.gather([], [column], [], options)[1]
        return pl.Series(values[~self.outside]).drop_nans().n_unique()

    def has_numbers(self, column: int) -> bool:
        return not self.holds_text(column)

    def holds_text(self, column: int) -> bool:
        """Whether its values are levels. It needs no `gather`."""
        if column not in self._texts:
            self._texts[column] = self._find_text(column)
        return self._texts[column]

    def is_condition(self, column: int) -> bool:
        """Of a formula. A derived condition is 0 or 1."""
        name = self._added.get(column)
        is_term = name is not None and name not in self._recipe.derived
        return is_term and _is_condition(self._recipe.added[name or ""])

    def gather(
        self, features: Sequence[int], others: list[int], labelled: list[int], options: Options
    ) -> tuple[Matrix, list[Array]]:
        asked = [column for column in self._added if column in (*others, *labelled)]
        asked += [column for column in self._added if column in features]
        nodes = {column: self._node(column) for column in asked}
        roots = [*nodes.values(), *filter(None, [self._recipe.where])]
        derived = self._recipe.needed_by(roots)
        numeric, textual = self._inputs([*derived.values(), *roots])
        own = [c for c in features if c not in self._added] if self._added else features
        wanted = dict.fromkeys(c for c in (*others, *numeric) if c not in self._added)
        vectors = [column for column in wanted if column not in own]
        coded = list(dict.fromkeys(c for c in (*labelled, *textual) if c not in self._added))
        X, read = self._base.gather(own, vectors, coded, options)
        self.encoding_doubt = self._base.encoding_doubt
        self._numbers = dict(zip(vectors, read, strict=True))
        for column in wanted.keys() - vectors:
            self._numbers[column] = np.array(as_vector(take_columns(X, [own.index(column)])))
        self._compute(derived, nodes)
        if len(own) < len(features):
            X = self._with_computed(X, features)
        # What Polars lends is read-only, for which the kernels would be compiled anew.
        taken = [np.require(self._vector(column), requirements="W") for column in others]
        self._numbers = {}
        self._derived = {}
        self._computed = {c: values for c, values in self._computed.items() if c in labelled}
        return X, taken

    def numbers(self, columns: Sequence[int], options: Options) -> Matrix:
        return self.gather(columns, [], [], options)[0]

    def labels(self, column: int, options: Options, purpose: Purpose = "levels") -> Labels:
        if column not in self._added:
            return self._base.labels(column, options, purpose)
        values = self._computed[column]
        if isinstance(values, pl.Series) and values.dtype != pl.Boolean:
            values = pl.Series(self._finite(values, column))
        labels = self._evaluator.labels(values, self._node(column))
        self._base.vet(self.names[column], labels, self.outside, options)
        return labels

    def _node(self, column: int) -> Node:
        name = self._added[column]
        node = self._recipe.added[name]
        return Column(node.place, name) if name in self._recipe.derived else node

    def _position(self, column: Column) -> int:
        if (position := self._base.names.find(column.name)) is None:
            raise InputError(f"there is no column '{column.name}', which the model needs")
        return position

    def _find_text(self, column: int) -> bool:
        if column in self._added:
            if self._added[column] in self._recipe.derived:
                return self._derived_texts[self._added[column]]
            return self._gives_text(self._node(column), self._derived_texts)
        name = self.names[column]
        if self._options.reads_as_numbers(name):
            return False
        is_listed = column in map(self.names.find, self._options.categorical)
        return is_listed or name in self._base.stored_categories or self._base.holds_text(column)

    @cached_property
    def _derived_texts(self) -> dict[str, bool]:
        texts: dict[str, bool] = {}
        for name, node in self._recipe.derived.items():
            texts[name] = self._gives_text(node, texts)
        return texts

    def _gives_text(self, node: Node, derived: dict[str, bool]) -> bool:
        match node:
            case Column():
                name = self._recipe.derives(node.name)
                return derived[name] if name else self.holds_text(self._position(node))
            case Constant():
                return isinstance(node.value, str)
            case Unary(operator="(") | Call(function="I"):
                return self._gives_text(node.children[0], derived)
            case Call(function="ifelse"):
                return any(self._gives_text(node[side], derived) for side in ("yes", "no"))
        return isinstance(node, Call) and node.function in ("cut", *FACTORS)

    def _inputs(self, nodes: list[Node]) -> tuple[list[int], list[int]]:
        """The base's columns that are read as numbers, and those that are read as text."""
        numeric: list[int] = []
        coded: list[int] = []
        for column, as_text in (use for node in nodes for use in columns_read(node)):
            if not self._recipe.derives(column.name):
                position = self._position(column)
                (coded if as_text or self.holds_text(position) else numeric).append(position)
        return numeric, coded

    def _read(self, column: Column, as_text: bool) -> Values:
        if name := self._recipe.derives(column.name):
            return self._derived[name]
        position = self._position(column)
        if as_text or self.holds_text(position):
            return self._base.labels(position, replace(self._options, scoring=False))
        return pl.Series(self._numbers[position], nan_to_null=True)

    def _compute(self, derived: dict[str, Node], nodes: dict[int, Node]) -> None:
        for name, node in derived.items():
            values = self._in_each_row(self._evaluator.values(node))
            self._derived[name] = (
                values.cast(pl.Float64) if isinstance(values, pl.Series) else values
            )
        self.outside = self.undecided = np.zeros(self.height, dtype=np.bool_)
        if self._recipe.where is not None:
            condition = self._evaluator.condition(self._recipe.where)
            self.outside = np.broadcast_to(~condition.fill_null(False).to_numpy(), self.height)
            self.undecided = np.broadcast_to(condition.is_null().to_numpy(), self.height)
        self._computed = {column: self._evaluator.values(node) for column, node in nodes.items()}

    def _in_each_row(self, values: Values) -> Values:
        if isinstance(values, Labels):
            return replace(values, codes=np.broadcast_to(values.codes, self.height))
        return values if len(values) == self.height else values.new_from_index(0, self.height)

    def _vector(self, column: int) -> Array:
        if column not in self._added:
            return self._numbers[column]
        vector = self._finite(as_numbers(self._computed[column], self._node(column)), column)
        self._base.vet(self.names[column], vector, self.outside, self._options)
        return vector

    def _finite(self, values: pl.Series, column: int) -> Array:
        """With NaN where a value is missing. Outside the cohort, one that is not finite is too."""
        faulty = ~values.is_finite().fill_null(True).to_numpy()
        if not faulty.any():
            return values.to_numpy()
        if (refused := faulty & ~self.outside).any():
            name = self._added[column]
            made = f" = {self._recipe.derived[name]}" if name in self._recipe.derived else ""
            advice = f"; change it, or leave such rows out with {option('where')}"
            raise InputError(
                f"{self.where(int(refused.argmax()), column)}{made} is not a finite number"
                + advice * (not self._options.scoring)
            )
        return np.where(faulty, np.nan, values.to_numpy())

    def _with_computed(self, X: Matrix, features: Sequence[int]) -> Matrix:
        """`X` holds the base's own among the features, and is spent."""
        is_added = np.array([column in self._added for column in features])
        vectors = [self._vector(column) for column in features if column in self._added]
        if not isinstance(X, np.ndarray):
            from scipy.sparse import csr_array, hstack

            joined = hstack([X, csr_array(np.column_stack(vectors))], format="csr")
            return take_columns(joined, np.argsort(is_added, kind="stable").argsort().tolist())

        def widened(rows: slice) -> Array:
            block = np.empty((len(X[rows]), len(features)))
            block[:, ~is_added] = X[rows]
            for place, vector in zip(np.flatnonzero(is_added), vectors, strict=True):
                block[:, place] = vector[rows]
            return block

        return rebuilt(X, len(features), widened) if X.shape[1] else widened(slice(None))


def _is_condition(node: Node) -> bool:
    match node:
        case Unary(operator="(") | Call(function="I"):
            return _is_condition(node.children[0])
        case Unary(operator="!") | Call(function="is.na") | Constant(value=bool() | None):
            return True
        case Call(function="ifelse"):
            return _is_condition(node["yes"]) and _is_condition(node["no"])
    return isinstance(node, Chain) and node.operators[0] in (*COMPARISONS, "%in%", "&", "|")
