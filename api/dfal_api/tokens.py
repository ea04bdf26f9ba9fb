"""The service's bearer tokens."""

from contextlib import suppress
from pathlib import Path

from dfal_api.named_lines import named_lines
from dfal_workers.data.formats.files import open_file
from dfal_workers.errors import InputError

_SHORTEST = 16
"""A shorter token could be guessed."""


def is_sendable(token: str) -> bool:
    return token.isascii() and token.isprintable()


def read_named_tokens(file: Path, data_root: Path | str, unnamed: str | None) -> dict[str, str]:
    """Each line is `NAME: TOKEN`. No error quotes one."""
    lines = named_lines(file, "tokens")
    if _jobs_can_read(file, data_root):
        raise InputError(f"jobs could read the tokens in {file}; move it out of the data root")
    tokens: dict[str, str] = {}
    for where, name, token in lines:
        if not (name and name.isprintable() and is_sendable(token) and token.split() == [token]):
            raise InputError(f"{where}: expected NAME: TOKEN")
        if len(token) < _SHORTEST:
            raise InputError(f"{where}: a token needs {_SHORTEST} characters")
        if name in tokens or token in (*tokens.values(), unnamed):
            raise InputError(f"{where}: that name or token is already in use")
        tokens[name] = token
    if not tokens:
        raise InputError(f"{file} holds no token; write one line of NAME: TOKEN for each user")
    return tokens


def _jobs_can_read(file: Path, data_root: Path | str) -> bool:
    with suppress(InputError), open_file(str(file.resolve()), data_root, confined=True):
        return True
    return False
