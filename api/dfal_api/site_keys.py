"""The file of `dfal serve --sites`. Changes take effect with no restart."""

import logging
import re
from pathlib import Path

from dfal_workers.dialling.naming import NAME_PATTERN, PUBLIC_KEY_PATTERN
from dfal_workers.errors import InputError

logger = logging.getLogger("dfal.sites")


class SiteKeys:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._text = self._read()
        self._keys = self._parsed()
        self._fault: str | None = None

    def __call__(self) -> dict[str, str]:
        """While the file is faulty, the keys that it last held."""
        try:
            if (text := self._read()) != self._text:
                self._text = text
                self._keys = self._parsed()
        except InputError as error:
            if str(error) != self._fault:
                logger.error("%s; the sites stay as they were", error)
            self._fault = str(error)
        return self._keys

    def _read(self) -> str:
        try:
            return self._file.read_text("utf-8-sig")
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
            raise InputError(f"cannot read the sites in {self._file}: {cause}") from None

    def _parsed(self) -> dict[str, str]:
        keys: dict[str, str] = {}
        for number, line in enumerate(map(str.strip, self._text.splitlines()), 1):
            if not line or line.startswith("#"):
                continue
            name, _, key = map(str.strip, line.partition(":"))
            where = f"{self._file}, line {number}"
            if not (re.fullmatch(NAME_PATTERN, name) and re.fullmatch(PUBLIC_KEY_PATTERN, key)):
                raise InputError(f"{where}: expected NAME: PUBLIC_KEY, as 'dfal site init' prints")
            if name in keys or key in keys.values():
                raise InputError(f"{where}: that name or key is already in use")
            keys[name] = key
        return keys
