"""A look at a table's columns, to help its owner choose the target and the categories."""

from dfal_workers.data.formats import read_table
from dfal_workers.data.source import Source
from dfal_workers.errors import InputError
from dfal_workers.records import Record


class Preview(Record):
    name: str
    numeric: bool
    """Whether any cell is a number."""
    distinct: int
    """Different values, not counting missing ones."""


def preview_columns(source: Source) -> tuple[int, list[Preview]]:
    """The number of rows, and the named columns. LIBSVM and npz files have none."""
    with source.named_in_errors():
        table = read_table(source, None)
    if table.y is not None:
        return table.height, []
    previews = []
    for column, name in enumerate(table.names):
        try:
            distinct = table.count_distinct(column, source.options)
        except InputError:
            distinct = table.height
        previews.append(Preview(name, table.has_numbers(column), distinct))
    return table.height, previews
