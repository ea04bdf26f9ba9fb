"""From what each node lists to the columns, levels and groups of one table."""

from collections.abc import Iterable
from functools import reduce

from dfal.spec import Spec
from dfal_workers.data.cells.levels import Level, Levels, agreed_levels, merged_across_sites
from dfal_workers.data.names import Names, some
from dfal_workers.data.source import Label
from dfal_workers.data.survey import WARNINGS_KEPT
from dfal_workers.errors import InputError, LimitError, option
from dfal_workers.protocol.description import ListedColumn, NodeColumns, Tabulate
from dfal_workers.replies import by_key


class AgreedColumns:
    """Names and levels match as in a fit. The first node that has one spells it."""

    def __init__(self, spec: Spec, nodes: list[NodeColumns]) -> None:
        """Raises `InputError`."""
        _check_excluded(spec, nodes)
        if not any(node.flow.after_where for node in nodes):
            is_filtered = any(node.flow.read for node in nodes)
            cause = f"; none meets the condition of {option('where')}" if is_filtered else ""
            raise InputError(f"there are no rows to describe{cause}")
        self._nodes = nodes
        self.warnings = _warnings_of(nodes)
        self.order: list[str] = []
        self.binary: list[str] = []
        self.left_out: list[str] = []
        self._numeric: list[str] = []
        self._categorical: dict[str, list[Label]] = {}
        for name, copies in _by_name(nodes).items():
            if (reason := self._why_left_out(copies)) is None:
                self._add(name, list(copies.values()))
            else:
                self.left_out.append(name)
                self.warnings.append(f"column '{name}' is left out: {reason}")
        groups = self._levels(spec.by or "", (node.groups for node in nodes))
        self.request = Tabulate(spec.by, groups, self._numeric, self._categorical)
        if self.request.is_too_large:
            advice = f"choose fewer columns with {option('features')}"
            raise LimitError(f"the table would have too many figures; {advice}")

    def _why_left_out(self, copies: dict[int, ListedColumn]) -> str | None:
        """`copies` are by the node's place."""
        nodes = self._nodes
        for place, column in copies.items():
            if column.kind is None:
                return f"in {nodes[place].title} it {column.reason}"
        if lacking := [node.node for place, node in enumerate(nodes) if place not in copies]:
            return f"there is none at {_at(lacking)}"
        texts = [nodes[at].node for at, own in copies.items() if own.kind == "category"]
        numbers = [nodes[at].node for at, own in copies.items() if own.kind in ("number", "binary")]
        if texts and numbers:
            advice = f"to count its values, list it under {option('categorical')}"
            return f"it holds numbers at {_at(numbers)}, but categories at {_at(texts)}; {advice}"
        return None

    def _add(self, name: str, copies: list[ListedColumn]) -> None:
        kinds = {column.kind for column in copies} - {"empty"}
        self.order.append(name)
        if "category" in kinds:
            self._categorical[name] = self._levels(name, (column.levels for column in copies))
            return
        self._numeric.append(name)
        if kinds == {"binary"}:
            self.binary.append(name)

    def _levels(self, name: str, of_nodes: Iterable[Levels]) -> list[Label]:
        levels: Levels = reduce(by_key(Level.merge), of_nodes)
        if merged_across_sites(levels):
            self.warnings.append(
                f"column '{name}' has codes that are the same number, written in one way at one "
                "node and in another elsewhere; they count as one, so rename one if they differ"
            )
        return [level.spelling for level in agreed_levels(levels)]


def _by_name(nodes: list[NodeColumns]) -> dict[str, dict[int, ListedColumn]]:
    """Each column, as the nodes that have it list it."""
    columns: dict[str, dict[int, ListedColumn]] = {}
    for place, node in enumerate(nodes):
        own = Names(tuple(column.name for column in node.columns))
        unmatched = dict(enumerate(node.columns))
        # An exact match comes first, for a table that has both `T` and `t`.
        for name in sorted(columns, key=lambda name: name not in own.listed):
            if (at := own.find(name)) in unmatched:
                columns[name][place] = unmatched.pop(at)
        columns |= {column.name: {place: column} for column in unmatched.values()}
    return columns


def _check_excluded(spec: Spec, nodes: list[NodeColumns]) -> None:
    found = {name for node in nodes for name in node.excluded}
    shared = spec.data.exclude if spec.data else None
    own = [node.data.exclude if node.data else None for node in spec.nodes] or [None]
    asked = {name for names in own for name in (shared if names is None else names) or ()}
    if unknown := sorted(asked - found):
        raise InputError(f"no node has a column {some(unknown)}, which {option('exclude')} names")


def _warnings_of(nodes: list[NodeColumns]) -> list[str]:
    every = list(dict.fromkeys(f"{one.title}: {text}" for one in nodes for text in one.warnings))
    if (more := len(every) - WARNINGS_KEPT) > 0:
        return [*every[:WARNINGS_KEPT], f"and {more} more warnings about the data"]
    return every


def _at(nodes: list[str]) -> str:
    return f"node{'s' * (len(nodes) > 1)} {some(nodes)}"
