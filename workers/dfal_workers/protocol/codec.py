"""Messages as bytes, in MessagePack. They carry no code.

Decoding follows the declared types, and gives a value of those types or a `MessageError`. Whether
a request's indices and lengths fit is for the host to check, which knows what it holds.
"""

from collections.abc import Sequence
from functools import cache
from types import NoneType
from typing import Any, Literal

import msgpack

from dfal_workers.errors import DataChangedError, InputError, LimitError, MessageError, PolicyError
from dfal_workers.protocol.base import Merge
from dfal_workers.protocol.catalogue import OPERATIONS, REPLIES
from dfal_workers.protocol.declared import one_of
from dfal_workers.protocol.forms import Fixed, Form, Many
from dfal_workers.protocol.orders import Bundle, Mail, Packets, Post, Rounds, Sealed
from dfal_workers.records import Record

MOST_BYTES = 2**30
"""The default limit on one message."""
_BIG_INTEGER = 1
"""MessagePack's own end at 64 bits, and a label need not."""
_MOST_INTEGER_BYTES = 256
"""Enough for any whole float, and too few for arithmetic on them to take long."""
_MOST_FIELDS = 64
"""More than any record has."""

_ERRORS: dict[str, type[Exception]] = {
    "message": MessageError,
    "policy": PolicyError,
    "limit": LimitError,
    "input": InputError,
    "data changed": DataChangedError,
    "memory": MemoryError,
    "unexpected": RuntimeError,
}


class EncodedError(Record):
    """An error as data."""

    kind: Literal["message", "policy", "limit", "input", "data changed", "memory", "unexpected"]
    text: str
    detail: str = ""
    """The policy's rule, or the place in the message."""

    @classmethod
    def of(cls, error: Exception) -> "EncodedError":
        if isinstance(error, MessageError):
            return cls("message", error.reason, error.place)
        if isinstance(error, PolicyError):
            return cls("policy", error.template, error.rule)
        if isinstance(error, InputError):
            return cls("limit" if isinstance(error, LimitError) else "input", error.template)
        if isinstance(error, DataChangedError):
            return cls("data changed", str(error))
        # The text of any other error might quote a cell.
        kind = "memory" if isinstance(error, MemoryError) else "unexpected"
        return cls(kind, f"unexpected {type(error).__name__} at a site")  # type: ignore[arg-type]

    def as_error(self) -> Exception:
        if self.kind == "message":
            return MessageError(self.text, self.detail)
        error = _ERRORS[self.kind](self.text)
        if isinstance(error, PolicyError):
            error.rule = self.detail
        return error


def encode_request(message: object, *inputs: object) -> bytes:
    """The arguments of `Host.handle`."""
    return _encode(_request_form(), (message, inputs), "request")


def decode_request(data: bytes, most_bytes: int = MOST_BYTES) -> tuple[Any, Sequence[Any]]:
    message, inputs = _decode(_request_form(), data, most_bytes, "request")
    return message, inputs


def encode_answer(answer: object) -> bytes:
    """What `Host.handle` returned or raised."""
    value = EncodedError.of(answer) if isinstance(answer, Exception) else answer
    return _encode(_answer_form(), value, "answer")


def decode_answer(data: bytes, most_bytes: int = MOST_BYTES) -> Any:
    """Raises what the host raised."""
    answer = _decode(_answer_form(), data, most_bytes, "answer")
    if isinstance(answer, EncodedError):
        raise answer.as_error()
    return answer


@cache
def _request_form() -> Form:
    message = one_of("a request that the codec carries", [*OPERATIONS, Merge, Rounds, Post])
    inputs = one_of("a reply or a bundle", [*REPLIES, Bundle, Packets, Sealed, NoneType])
    return Fixed([message, Many((tuple,), inputs)])


@cache
def _answer_form() -> Form:
    mail = Bundle, Packets, Sealed, list[Mail | Sealed | None]
    return one_of("an answer", [*REPLIES, *mail, NoneType, EncodedError])


def _encode(form: Form, value: object, name: str) -> bytes:
    try:
        form.check(value, None)
        plain = form.flatten(value)
    except MessageError as error:
        raise error.inside(name) from None
    # A file's name may hold lone surrogates.
    packed: bytes = msgpack.packb(plain, default=_pack_integer, unicode_errors="surrogatepass")
    return packed


def _decode(form: Form, data: bytes, most_bytes: int, name: str) -> Any:
    """No form contains itself, so the declared types limit the depth."""
    try:
        return form.build(_unpack(data, most_bytes))
    except MessageError as error:
        raise error.inside(name) from None


def _unpack(data: bytes, most_bytes: int) -> Any:
    if len(data) > most_bytes:
        raise MessageError(f"is larger than the limit of {most_bytes} bytes")
    try:
        # First a pass that builds nothing, so that no list gets room for items that it lacks.
        scanner = msgpack.Unpacker(max_buffer_size=len(data))
        scanner.feed(data)
        scanner.skip()
        return msgpack.unpackb(
            data,
            use_list=False,
            max_map_len=_MOST_FIELDS,
            max_ext_len=_MOST_INTEGER_BYTES,
            ext_hook=_unpack_integer,
            unicode_errors="surrogatepass",
        )
    except (ValueError, OverflowError, msgpack.UnpackException):
        raise MessageError("is not MessagePack, or is nested too deeply") from None


def _pack_integer(value: int) -> Any:
    length = value.bit_length() // 8 + 1
    return msgpack.ExtType(_BIG_INTEGER, value.to_bytes(length, signed=True))


def _unpack_integer(code: int, content: bytes) -> int:
    if code != _BIG_INTEGER:
        raise ValueError
    return int.from_bytes(content, signed=True)
