"""A site's table as jobs see it: read the site's way, and with the allowed columns alone."""

from collections.abc import Sequence

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.cells.labels import Labels, Purpose
from dfal_workers.data.cells.markers import Marker, names_a_column
from dfal_workers.data.formats.opening import read_table
from dfal_workers.data.names import fold, some
from dfal_workers.data.source import Options, Source
from dfal_workers.data.tables.table import Matrix, Table
from dfal_workers.errors import InputError
from dfal_workers.site.policy import remedies
from dfal_workers.site.policy.counts import Remedy, check_labels, check_numbers, check_unexposed
from dfal_workers.site.policy.rules import ASK_THE_OWNER, Policy, TableEntry, refusal


class AllowedTable(Table):
    """Checks each column as it is taken. Its messages name no line."""

    def __init__(self, whole: Table, columns: Sequence[int], policy: Policy) -> None:
        self._all = len(columns) == len(whole.names)
        super().__init__(whole.names if self._all else whole.names.pick(columns), 0)
        self._whole = whole
        self._columns = columns
        self._policy = policy
        self._checked: set[int | None] | None = None
        self.form = whole.form
        self.role = whole.role
        self.summary_rows = whole.summary_rows
        self.repeats = {
            name: copies
            for name, copies in whole.repeats.items()
            if self.names.find(name) is not None
        }
        self.stored_categories = whole.stored_categories.intersection(self.names)
        self.indexes = {name: why for name, why in whole.indexes.items() if self.has_column(name)}
        self.y, self.w = (own and AllowedTable(own, [0], policy) for own in (whole.y, whole.w))
        # What the reader had to say about the file is for its owner.
        whole.conceal(_unreadable())
        self.warnings = whole.warnings
        self.names_rows = False

    @property
    def height(self) -> int:
        return self._whole.height

    def is_shorter_than(self, count: int) -> bool:
        return self._whole.is_shorter_than(count)

    def check_only(self, names: Sequence[str]) -> None:
        """And computed columns. A description hides the small cells of the others itself."""
        self._checked = set(map(self.names.find, names))

    def withholds(self, name: str) -> bool:
        return self.names.find(name) is None and self._whole.names.find(name) is not None

    def withholds_marked(self, marker: Marker) -> bool:
        """Whether the marker is for a column that jobs must not learn of."""
        return names_a_column(marker, self._whole.names) and not names_a_column(marker, self.names)

    def numbers(self, columns: Sequence[int], options: Options) -> Matrix:
        return self.gather(columns, [], [], options)[0]

    def gather(
        self, features: Sequence[int], others: list[int], labelled: list[int], options: Options
    ) -> tuple[Matrix, list[Array]]:
        vectors, coded = ([self._columns[column] for column in own] for own in (others, labelled))
        own = features if self._all else [self._columns[column] for column in features]
        matrix, taken = self._whole.gather(own, vectors, coded, options)
        remedy = self._remedy(options)
        check_numbers(self._policy, matrix, self.names.pick(features), remedy)
        for column, vector in zip(others, taken, strict=True):
            if not self._is_checked(column):
                continue
            check_numbers(self._policy, vector[:, None], [self.names[column]], remedy)
            # Before the counts are looked at, or the kind of error would tell of them.
            if column == self.names.find(options.exposure or ""):
                check_unexposed(self._policy, int((vector == 0).sum()), self.names[column])
        return matrix, taken

    def labels(self, column: int, options: Options, purpose: Purpose = "levels") -> Labels:
        labels = self._whole.labels(self._columns[column], options, purpose)
        if self._is_checked(column):
            check_labels(self._policy, labels, self.names[column], self._remedy(options))
        return labels

    def begins_with_more(self, column: int, count: int, options: Options) -> bool:
        return self._whole.begins_with_more(self._columns[column], count, options)

    def has_numbers(self, column: int) -> bool:
        return self._whole.has_numbers(self._columns[column])

    def holds_text(self, column: int) -> bool:
        return self._whole.holds_text(self._columns[column])

    def vet(self, name: str, values: Array | Labels, outside: Mask, options: Options) -> None:
        remedy = self._remedy(options)
        if isinstance(values, Labels):
            check_labels(self._policy, values.take(~outside), name, remedy)
            return
        check_numbers(self._policy, values[~outside, None], [name], remedy)
        if fold(name) == fold(options.exposure or ""):
            check_unexposed(self._policy, int((values[~outside] == 0).sum()), name)

    def check_name(self, column: int) -> None:
        self._whole.check_name(self._columns[column])

    def _is_checked(self, column: int) -> bool:
        return self._checked is None or column in self._checked

    def _remedy(self, options: Options) -> Remedy:
        if self._checked is not None:
            return lambda _: remedies.OUT_OF_EXPRESSIONS
        if self.role is not None:
            # The file itself makes this column the target or the weights.
            return lambda _: remedies.LEAVE_NODE_OUT
        return lambda name: remedies.for_column(name, options)


def read_whole(entry: TableEntry, root: str) -> Table:
    """No job has a say here: the names that it asks for could make a row pass for the header."""
    options = Options(features=entry.allow, **entry.reading_options())
    return read_table(Source("", path=entry.path, base=root, options=options), None)


def allowed_columns(whole: Table, entry: TableEntry) -> Sequence[int]:
    """Its errors are for the site's owner."""
    key, listed = ("deny", entry.deny) if entry.allow is None else ("allow", entry.allow)
    if absent := [name for name in listed if whole.names.find(name) is None]:
        raise InputError(f"there is no column {some(absent)}, which '{key}' names")
    if entry.allow is not None:
        return sorted({whole.names.require(name, key) for name in listed})
    if entry.columns is None and may_lack_header(whole):
        raise InputError(
            "a column's name is a number, so the first line may be a row; "
            "give the names under 'columns', or list those that jobs may use under 'allow'"
        )
    denied = set(map(fold, listed))
    for name, copies in whole.repeats.items():
        denied.update(map(fold, copies) if fold(name) in denied else ())
    return [column for column, name in enumerate(whole.names) if fold(name) not in denied]


def may_lack_header(whole: Table) -> bool:
    from dfal_workers.data.tables.header import numeric_share

    named = whole.lines is not None and whole.y is None
    return named and any(numeric_share([name]) for name in whole.names)


def offered_tables(policy: Policy) -> str:
    return f"the site offers {some(policy.tables, 20) or 'none yet'}"


def open_table(policy: Policy, name: str, root: str) -> AllowedTable:
    if (entry := policy.tables.get(name)) is None:
        raise refusal("tables", f"there is no table of that name; {offered_tables(policy)}")
    try:
        whole = read_whole(entry, root)
        return AllowedTable(whole, allowed_columns(whole, entry), policy)
    except InputError:
        raise _unreadable() from None


def _unreadable() -> InputError:
    return refusal("tables", f"the table cannot be read; {ASK_THE_OWNER}")
