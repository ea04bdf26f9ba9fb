"""Where a node's rows come from, and how to read them."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
    StrictInt,
    WithJsonSchema,
    model_validator,
)

from dfal.spec.base import Count, Name, Number, Section
from dfal_workers.data.expressions.recipe import Recipe, recipe_of
from dfal_workers.data.source import SEPARATOR_PATTERN


def _array_like(value: Any) -> Any:
    # Arrays pass through uncopied; the node that owns them checks their contents.
    if isinstance(value, list | tuple) or hasattr(value, "shape"):
        return value
    raise ValueError("expected a list")


def _as_lists(value: Any) -> Any:
    if hasattr(value, "toarray"):
        value = value.toarray()
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    return value.tolist() if hasattr(value, "tolist") else value


def _listed(value: Any) -> Any:
    # `exclude: id` means `exclude: [id]`.
    return [value] if isinstance(value, str | int | float) else value


def _by_name(value: Any) -> Any:
    """`derive` may also be a list of NAME=EXPRESSION, as on the command line."""
    items = _listed(value)
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        return value
    derived = {}
    for item in items:
        name, sign, text = item.partition("=")
        name = name.strip().strip("`")
        if not sign or text.startswith("=") or name.endswith(("<", ">", "!")):
            raise ValueError(f"expected NAME=EXPRESSION, not '{item[:100]}'")
        if name in derived:
            raise ValueError(f"'{name}' is derived twice")
        derived[name] = text
    return derived


_ONE_OR_MORE = BeforeValidator(_listed)
_Label = StrictBool | str | StrictInt | Number
ColumnNames = Annotated[list[Name], _ONE_OR_MORE]
_Inline = Annotated[Any, PlainValidator(_array_like), PlainSerializer(_as_lists, when_used="json")]
_CELLS = {"type": "array", "items": {"type": ["number", "string", "boolean", "null"]}}
Rows = Annotated[_Inline, WithJsonSchema({"type": "array", "items": _CELLS})]
Column = Annotated[_Inline, WithJsonSchema(_CELLS)]


class Split(Section):
    """Cut one table into nodes: `parts` runs of consecutive rows, or one node per value of `by`."""

    parts: Count | None = None
    by: Name | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.parts is None) == (self.by is None):
            raise ValueError("give either 'parts' or 'by'")
        return self


class Data(Section):
    """Reading options. A node's own options override the top-level ones, key by key."""

    path: str | None = None
    table: Name | None = None
    dataset: str | None = None
    X: Rows | None = None
    y: Column | None = None
    w: Column | None = None
    split: Split | None = None
    target: Name | None = None
    features: ColumnNames | None = None
    exclude: ColumnNames | None = None
    weights: Name | None = None
    offset: Name | None = None
    exposure: Name | None = None
    event: Name | None = None
    entry: Name | None = None
    strata: ColumnNames | None = None
    columns: ColumnNames | None = None
    positive: Annotated[list[_Label], _ONE_OR_MORE] | None = None
    missing_values: Annotated[list[Number | str], _ONE_OR_MORE] | None = None
    on_missing: Literal["error", "drop", "mean"] | None = None
    categorical: ColumnNames | None = None
    numeric: ColumnNames | None = None
    where: str | None = None
    derive: Annotated[dict[Name, str], BeforeValidator(_by_name)] | None = None
    formula: str | None = None
    reference: dict[Name, _Label] | None = None
    separator: Annotated[str, Field(pattern=SEPARATOR_PATTERN)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, Field(pattern=r"^[A-Za-z0-9_ -]{1,40}$")] | None = None
    sheet: Name | None = None
    skip_lines: Annotated[list[Count], _ONE_OR_MORE] | None = None
    match_case: bool | None = None

    @property
    def has_source(self) -> bool:
        return any(source is not None for source in (self.path, self.table, self.dataset, self.X))

    @property
    def recipe(self) -> Recipe | None:
        return recipe_of(self.where, tuple((self.derive or {}).items()), self.formula)

    @model_validator(mode="after")
    def _roles_from_formula(self) -> Self:
        """They do not count as set, so a stored spec has only the formula."""
        if (recipe := self.recipe) is not None:
            given = {key: getattr(self, key) for key in ("target", "event", "entry", "offset")}
            vars(self).update(recipe.roles(given))
            if strata := recipe.strata(self.strata or ()):
                vars(self).update(strata=strata)
        return self

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.path, self.table, self.dataset, self.X)) > 1:
            raise ValueError("give only one of 'path', 'table', 'dataset' and 'X'")
        if self.X is None and (self.y is not None or self.w is not None):
            raise ValueError("'y' and 'w' go with inline rows 'X'")
        return self
