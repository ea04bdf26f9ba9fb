"""One WebSocket message: a channel's number, and its next bytes. No bytes close the channel."""

import struct

_CHANNEL = struct.Struct(">Q")
MOST_CONTENT = 2**18
"""Small enough that a ping, or another job's piece, never waits long behind one."""
MOST_BYTES = _CHANNEL.size + MOST_CONTENT


def pack(channel: int, content: bytes) -> bytes:
    return _CHANNEL.pack(channel) + content


def unpack(piece: bytes | str) -> tuple[int, bytes]:
    if isinstance(piece, str) or len(piece) < _CHANNEL.size:
        raise ConnectionError("the other end sent something that is no piece of a channel")
    return _CHANNEL.unpack_from(piece)[0], piece[_CHANNEL.size :]


def cut(channel: int, content: bytes) -> list[bytes]:
    starts = range(0, len(content), MOST_CONTENT)
    return [pack(channel, content[start : start + MOST_CONTENT]) for start in starts]
