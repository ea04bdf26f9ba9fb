"""The file of `dfal serve --sites`. Changes take effect with no restart."""

import logging
import re
from pathlib import Path

from dfal_api.named_lines import named_lines
from dfal_workers.dialling.naming import NAME_PATTERN, PUBLIC_KEY_PATTERN
from dfal_workers.errors import InputError

logger = logging.getLogger("dfal.sites")


class SiteKeys:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._keys = _read_keys(file)
        self._fault: str | None = None

    def __call__(self) -> dict[str, str]:
        """While the file is faulty, the keys that it last held."""
        try:
            self._keys = _read_keys(self._file)
        except InputError as error:
            if str(error) != self._fault:
                logger.error("%s; the sites stay as they were", error)
            self._fault = str(error)
        return self._keys


def _read_keys(file: Path) -> dict[str, str]:
    keys: dict[str, str] = {}
    for where, name, key in named_lines(file, "sites"):
        if not (re.fullmatch(NAME_PATTERN, name) and re.fullmatch(PUBLIC_KEY_PATTERN, key)):
            raise InputError(f"{where}: expected NAME: PUBLIC_KEY, as 'dfal site init' prints")
        if name in keys or key in keys.values():
            raise InputError(f"{where}: that name or key is already in use")
        keys[name] = key
    return keys
