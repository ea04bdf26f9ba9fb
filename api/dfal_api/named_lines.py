"""Files whose lines are `NAME: VALUE`."""

from pathlib import Path
from typing import NamedTuple

from dfal_workers.errors import InputError


class NamedLine(NamedTuple):
    where: str
    """The file and the line, for an error."""
    name: str
    value: str


def named_lines(file: Path, contents: str) -> list[NamedLine]:
    """Without blank lines and comments. `contents` says what the file holds."""
    try:
        text = file.read_text("utf-8-sig")
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise InputError(f"cannot read the {contents} in {file}: {cause}") from None
    lines = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line and not line.startswith("#"):
            name, _, value = map(str.strip, line.partition(":"))
            lines.append(NamedLine(f"{file}, line {number}", name, value))
    return lines
