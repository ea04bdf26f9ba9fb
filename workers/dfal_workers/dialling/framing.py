"""Messages in a channel. Each has its number and its length before it."""

import struct
from typing import BinaryIO

from dfal_workers.errors import LimitError, MessageError

_HEADER = struct.Struct(">QQ")
_SKIP_BYTES = 2**20


class Framing:
    """One end of a channel."""

    def __init__(self, incoming: BinaryIO, most_bytes: int) -> None:
        self._incoming = incoming
        self._most_bytes = most_bytes
        self._framed = 0
        self._taken = 0

    def framed(self, content: bytes) -> bytes:
        self._framed += 1
        return _HEADER.pack(self._framed, len(content)) + content

    def take(self) -> bytes:
        """Raises `EOFError` once the channel is closed. After a refusal, the next can be taken."""
        number, length = _HEADER.unpack(self._read(_HEADER.size))
        if number != self._taken + 1:
            self._skip(length)
            raise MessageError("was replayed, or came out of turn")
        self._taken = number
        if length > self._most_bytes:
            self._skip(length)
            raise LimitError(
                f"a message of {length:,} bytes is larger than the limit of {self._most_bytes:,}"
            )
        return self._read(length)

    def _skip(self, length: int) -> None:
        for start in range(0, length, _SKIP_BYTES):
            self._read(min(_SKIP_BYTES, length - start))

    def _read(self, length: int) -> bytes:
        content = self._incoming.read(length)
        if len(content) < length:
            raise EOFError
        return content
