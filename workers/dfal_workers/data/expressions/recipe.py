"""A job's `where`, `derive` and `formula`, parsed: the columns that they read and add."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache

from dfal_workers.data.expressions.arguments import check_expression
from dfal_workers.data.expressions.formula import Formula
from dfal_workers.data.expressions.nodes import Chain, Column, Node, Unary, column_name, nearest
from dfal_workers.data.expressions.parser import parse_expression
from dfal_workers.data.names import Names, fold, tidy
from dfal_workers.errors import InputError, LimitError, option

MOST_DERIVED = 200
_LONGEST_NAME = 200

Derivations = tuple[tuple[str, str], ...]
"""Each new column's name and expression. Later ones may use earlier ones."""


class Recipe:
    def __init__(self, where: str | None, derive: Derivations, formula: str | None) -> None:
        self.where = None if where is None else _expression(where, option("where"))
        self.derived = _derived(derive)
        self.formula = None if formula is None else Formula(formula)

    @cached_property
    def _formula_roles(self) -> dict[str, tuple[str, Node]]:
        formula = self.formula
        if formula is None:
            return {}
        outcomes = {"target": formula.response, "event": formula.event, "entry": formula.entry}
        roles = {key: (column_name(node), node) for key, node in outcomes.items() if node}
        if formula.offsets:
            parts = tuple(Unary(call.place, "(", call["x"]) for call in formula.offsets)
            # Adding to nothing makes numbers of a lone condition or a column of codes too.
            total = Unary(
                parts[0].place, "+", Chain(parts[0].place, ("+",) * len(parts[1:]), parts)
            )
            roles["offset"] = " + ".join(map(str, formula.offsets)), total
        return roles

    def roles(self, given: Mapping[str, str | None]) -> dict[str, str]:
        """The columns that the formula gives a role. `given` must not name others for them."""
        roles = {key: name for key, (name, _) in self._formula_roles.items()}
        for key, name in roles.items():
            if fold(given.get(key) or name) != fold(name):
                raise InputError(f"{option('formula')} gives the {key}, so leave {option(key)} out")
        return roles

    def strata(self, given: Sequence[str]) -> list[str]:
        """The columns under strata(), or else those `given`. These must not name others."""
        named = list(map(column_name, self.formula.strata if self.formula else ()))
        if named and given and list(map(fold, named)) != list(map(fold, given)):
            fault = f"{option('formula')} gives the strata"
            raise InputError(f"{fault}, so leave {option('strata')} out")
        return named or list(given)

    @cached_property
    def added(self) -> dict[str, Node]:
        """The derived columns, then those that the formula computes."""
        operands = [*self.formula.operands, *self.formula.strata] if self.formula else []
        parts = [*self._formula_roles.values(), *((str(node), node) for node in operands)]
        computed = {name: node for name, node in parts if not isinstance(node, Column)}
        for name in computed.keys() & self.derived.keys():
            raise InputError(f"'{name}' names both a derived column and a formula's term")
        return self.derived | computed

    @cached_property
    def added_names(self) -> Names:
        return Names(tuple(self.added))

    @cached_property
    def mentioned(self) -> list[Column]:
        """All that must be a table's own columns."""
        formula = self.formula
        nodes = [*self.derived.values(), *filter(None, [self.where])]
        nodes += [*formula.outcomes, formula.right] if formula else []
        return [one for node in nodes for one in node.columns() if not self.derives(one.name)]

    def derives(self, name: str) -> str | None:
        """The derived column that an expression means by that name."""
        return self._derived_by_key.get(fold(name))

    @cached_property
    def _derived_by_key(self) -> dict[str, str]:
        return {fold(name): name for name in self.derived}

    def needed_by(self, nodes: Iterable[Node]) -> dict[str, Node]:
        """The derived columns that these use, directly or not, in the order of their making."""
        needed = {self.derives(column.name) for node in nodes for column in node.columns()}
        for name, node in reversed(self.derived.items()):
            if name in needed:
                needed.update(self.derives(column.name) for column in node.columns())
        return {name: node for name, node in self.derived.items() if name in needed}

    def inputs_of(self, names: Iterable[str]) -> list[str]:
        """The table's own columns that these are, or are computed from."""
        inputs: list[str] = []
        for name in names:
            if (place := self.added_names.find(name)) is None:
                inputs.append(name)
                continue
            node = self.added[self.added_names[place]]
            nodes = [*self.needed_by([node]).values(), node]
            columns = (column.name for each in nodes for column in each.columns())
            inputs += [column for column in columns if not self.derives(column)]
        return list(dict.fromkeys(inputs))

    def check_names(self, names: Names) -> None:
        """Of the table."""
        for column in self.mentioned:
            if names.find(column.name) is None:
                hint = nearest(column.name, [*self.derived, *names])
                raise column.place.error(f"there is no column '{column.name}'{hint}")
        for name, node in self.added.items():
            if names.find(name) is None:
                continue
            if name in self.derived:
                raise InputError(f"{option('derive')}: there is a column '{name}'; use a new name")
            raise node.place.error(f"there is a column '{name}'; to mean it, write `{name}`")


@lru_cache(maxsize=16)
def recipe_of(where: str | None, derive: Derivations, formula: str | None) -> Recipe | None:
    """Raises `InputError` for all that can be found without a table."""
    if where is None and not derive and formula is None:
        return None
    return Recipe(where, derive, formula)


def _expression(text: str, origin: str) -> Node:
    node = parse_expression(text, origin)
    check_expression(node)
    return node


def _derived(derive: Derivations) -> dict[str, Node]:
    if len(derive) > MOST_DERIVED:
        raise LimitError(f"{option('derive')} has more than the limit of {MOST_DERIVED} columns")
    later = [fold(name) for name, _ in derive]
    derived = {}
    for given, text in derive:
        name = tidy(given)
        if not (0 < len(name) <= _LONGEST_NAME and name.isprintable()):
            raise InputError(f"{option('derive')}: {given[:_LONGEST_NAME]!r} is no column's name")
        if later.count(fold(name)) > 1:
            raise InputError(f"{option('derive')} names '{name}' twice")
        derived[name] = _expression(text, f"{option('derive')} of '{name}'")
        for column in derived[name].columns():
            if fold(column.name) in later:
                advice = "a derived column needs a new name, and can use only those before it"
                raise column.place.error(f"'{column.name}' is not derived yet; {advice}")
        later.pop(0)
    return derived
