"""A site's key and settings, which live in its data root beside its policy."""

import os
import re
from pathlib import Path
from typing import Annotated, Literal

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dfal_workers.dialling.naming import NAME_PATTERN
from dfal_workers.errors import InputError
from dfal_workers.identity import Identity
from dfal_workers.syntax import parse_document

KEY_FILE = "dfal-site.key"
SETTINGS_FILE = "dfal-site.yaml"


class SiteSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    format: Literal[1] = 1
    name: Annotated[str, Field(pattern=NAME_PATTERN)]
    max_message_bytes: Annotated[int, Field(ge=1024)] = 256 * 2**20
    max_open_jobs: Annotated[int, Field(ge=1)] = 16


def initialise(folder: Path, name: str) -> Identity:
    """A key that is there already is kept."""
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(
            f"'{name}' cannot name a site: use at most 63 letters, digits, '-', '_' or '.', "
            "with a letter or digit at each end"
        )
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    if not (folder / SETTINGS_FILE).exists():
        settings = SiteSettings(name=name).model_dump()
        lines = [f"{key}: {value!r}\n" for key, value in settings.items()]
        (folder / SETTINGS_FILE).write_text("".join(lines))
    if (known_as := read_settings(folder).name) != name:
        raise InputError(
            f"{folder} is the site '{known_as}' already; to rename it, edit {SETTINGS_FILE}"
        )
    if not (folder / KEY_FILE).exists():
        _write_key(folder / KEY_FILE, Ed25519PrivateKey.generate())
    return read_identity(folder)


def read_settings(folder: Path) -> SiteSettings:
    file = folder / SETTINGS_FILE
    content = _content_of(file)
    try:
        return SiteSettings.model_validate(parse_document(content))
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{file}: {'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def read_identity(folder: Path) -> Identity:
    name = read_settings(folder).name
    content = _content_of(folder / KEY_FILE)
    try:
        key = serialization.load_pem_private_key(content, password=None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(f"{folder / KEY_FILE} is no unencrypted Ed25519 key in PEM")
    return Identity(name, key)


def _content_of(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"there is no {file}; make it with 'dfal site init {file.parent} --name NAME'"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def _write_key(file: Path, key: Ed25519PrivateKey) -> None:
    content = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    with open(file, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
