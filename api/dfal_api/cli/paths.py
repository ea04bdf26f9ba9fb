"""Arguments that name data: a file, a folder, a pattern or a bucket's URL."""

import os
import re
from contextlib import suppress
from pathlib import Path

from dfal_workers.errors import InputError


def data_path(word: str) -> str:
    """`Path` would drop a slash of a URL."""
    return word if "://" in word else str(Path(word))


def real_files(path: str | Path) -> list[str]:
    """Where it leads on this machine. What is wrong with it is for its reader to say."""
    if "\0" in str(path):
        return []
    if "://" not in str(path) and not os.path.isfile(path):
        from dfal_workers.data import Source, list_files

        with suppress(InputError):
            return [os.path.realpath(file.key) for file in list_files(Source("", path=str(path)))]
    return [os.path.realpath(path)]


def site_names(paths: list[str]) -> list[str]:
    """A file's name, or the folder's, without its extension."""
    stems = []
    for path in paths:
        steps = [step for step in Path(path).parts if not re.search(r"[*?]", step)]
        name = steps[-1] if steps else path
        stems.append(name.split(".")[0] or name)
    names = stems if len(set(stems)) == len(stems) else paths
    return [os.fsencode(name).decode(errors="replace") for name in names]
